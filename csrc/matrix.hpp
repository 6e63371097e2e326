// Dense real or complex matrices in double precision, stored by rows in vectors of four.
//
// Rows and columns are padded with zeros to multiples of four, and a complex matrix is two real
// planes. A Small matrix is at most 4 x 4 and lives on the stack, where its loops unroll.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <cstdint>
#include <limits>
#include <vector>

#include "buffer.hpp"

namespace core {

using Complex = std::complex<double>;
constexpr double epsilon = std::numeric_limits<double>::epsilon();
constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double pi = 3.14159265358979323846;

inline double conjugate(double z) { return z; }
inline Complex conjugate(Complex z) { return std::conj(z); }
inline double square(double z) { return z * z; }
inline double total(const Lanes& v) { return (v[0] + v[2]) + (v[1] + v[3]); }

template <class S, bool Small>
class Matrix {
 public:
  using Scalar = S;
  using Large = Matrix<S, false>;
  static constexpr bool is_complex = std::is_same_v<S, Complex>;
  static constexpr int planes = is_complex ? 2 : 1;

  Matrix() : Matrix(0, 0) {}
  Matrix(Index rows, Index cols, bool cleared = true) : rows_(rows), cols_(cols) {
    if constexpr (!Small) storage_ = Buffer(size());
    if (cleared) each([](Index, Lanes& v) { v = Lanes{}; });
  }

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  Index height() const { return Small ? 4 : (rows_ + 3) & ~3; }
  Index depth() const { return Small ? 4 : rows_; }  // the rows that a sum must cover
  Index stride() const { return Small ? 1 : (cols_ + 3) >> 2; }
  Index size() const { return planes * height() * stride(); }
  Lanes* row(Index i, int plane = 0) { return storage_.data() + (plane * height() + i) * stride(); }
  const Lanes* row(Index i, int plane = 0) const { return const_cast<Matrix*>(this)->row(i, plane); }
  double* numbers(Index i, int plane = 0) { return reinterpret_cast<double*>(row(i, plane)); }
  const double* numbers(Index i, int plane = 0) const { return reinterpret_cast<const double*>(row(i, plane)); }

  S operator()(Index i, Index j) const {
    if constexpr (is_complex) return {numbers(i)[j], numbers(i, 1)[j]};
    else return numbers(i)[j];
  }
  void set(Index i, Index j, S value) {
    numbers(i)[j] = std::real(value);
    if constexpr (is_complex) numbers(i, 1)[j] = value.imag();
  }
  // Takes the values of a matrix of the same shape, and leaves it with any.
  void exchange(Matrix& other) {
    if constexpr (Small) storage_ = other.storage_;
    else storage_.swap(other.storage_);
  }
  template <class Function>
  void each(Function function) {
    Lanes* data = row(0);
    for (Index i = 0, count = size(); i < count; ++i) function(i, data[i]);
  }

  // Re tr(a^H b).
  friend double dot(const Matrix& a, const Matrix& b) {
    std::array<Lanes, 4> sums{};
    const Lanes *left = a.row(0), *right = b.row(0);
    for (Index i = 0, count = a.size(); i < count; i += 4)
      for (int j = 0; j < 4; ++j) sums[j] += left[i + j] * right[i + j];
    return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
  friend void add(Matrix& a, double factor, const Matrix& b) {
    a.each([factor, other = b.row(0)](Index i, Lanes& v) { v += factor * other[i]; });
  }
  friend void scale(Matrix& a, double factor) {
    a.each([factor](Index, Lanes& v) { v *= factor; });
  }

 private:
  Index rows_, cols_;
  std::conditional_t<Small, std::array<Lanes, Index{4} * planes>, Buffer> storage_;
};

// Anything with dot, add and scale is a vector.
template <class V>
using IfVector = decltype(scale(std::declval<V&>(), 1.0));

template <class V, class = IfVector<V>>
V operator+(V a, const V& b) {
  add(a, 1, b);
  return a;
}
template <class V, class = IfVector<V>>
V operator-(V a, const V& b) {
  add(a, -1, b);
  return a;
}
template <class V, class = IfVector<V>>
V operator*(double factor, V a) {
  scale(a, factor);
  return a;
}
template <class V>
double norm(const V& a) { return std::sqrt(dot(a, a)); }
template <class V>
V shorten(V step, double longest) {
  const double length = norm(step);
  if (length > longest) scale(step, longest / length);
  return step;
}

// Four rows and `Width` vectors of c <- keep c + factor a b, summed in registers.
template <int Width>
[[gnu::always_inline]] inline void tile(Lanes* c, bool keep, double factor, const double* a, Index down, Index along, const Lanes* b, Index stride, Index depth) {
  std::array<std::array<Lanes, Width>, 4> sums{};
  for (Index k = 0; k < depth; ++k)
    for (int i = 0; i < 4; ++i)
      for (int j = 0; j < Width; ++j) sums[i][j] += a[i * down + k * along] * b[k * stride + j];
  for (int i = 0; i < 4; ++i)
    for (int j = 0; j < Width; ++j)
      c[i * stride + j] = keep ? c[i * stride + j] + factor * sums[i][j] : factor * sums[i][j];
}

// c <- keep c + factor a b, or the same with a^H.
template <bool Adjoint, class C, class A, class B>
void multiply(C& c, bool keep, double factor, const A& a, const B& b) {
  constexpr Index cached_rows = 96;
  const Index down = Adjoint ? 1 : 4 * a.stride(), along = Adjoint ? 4 * a.stride() : 1;
  const Index stride = c.stride(), height = c.height(), rows = b.depth();
  for (int left = 0; left < C::planes; ++left)
    for (int right = 0; right < C::planes; ++right)
      for (Index k = 0; k < rows; k += cached_rows) {
        const double weight = left && (right != Adjoint) ? -factor : factor;
        const Index depth = std::min(cached_rows, rows - k);
        for (Index i = 0; i < height; i += 4) {
          const auto tiles = [&](auto width, Index j) {
            tile<width()>(c.row(i, left ^ right) + j, keep || left || k, weight, a.numbers(0, left) + i * down + k * along, down, along, b.row(k, right) + j, stride, depth);
          };
          Index j = 0;
          for (; stride - j == 3 || stride - j > 4; j += 3) tiles(std::integral_constant<int, 3>{}, j);
          for (; stride - j > 1; j += 2) tiles(std::integral_constant<int, 2>{}, j);
          if (j < stride) tiles(std::integral_constant<int, 1>{}, j);
        }
      }
}

template <class S, bool SmallA, bool SmallB>
Matrix<S, SmallA> operator*(const Matrix<S, SmallA>& a, const Matrix<S, SmallB>& b) {
  Matrix<S, SmallA> c(a.rows(), b.cols(), false);
  multiply<false>(c, false, 1, a, b);
  return c;
}
template <class C, class A, class B>
void add_product(C& c, double factor, const A& a, const B& b) { multiply<false>(c, true, factor, a, b); }

// a^H b, as a matrix of the type M.
template <class M, class S, bool Small>
M cross(const Matrix<S, Small>& a, const Matrix<S, Small>& b) {
  M c(a.cols(), b.cols(), false);
  multiply<true>(c, false, 1, a, b);
  return c;
}

template <class M>
M adjoint(const M& a) {
  M result(a.cols(), a.rows(), false);
  for (int plane = 0; plane < M::planes; ++plane)
    for (Index i = 0; i < a.height(); i += 4)
      for (Index j = 0; j < 4 * a.stride(); ++j) {
        const auto at = [&](Index below) { return a.numbers(i + below, plane)[j]; };
        const Lanes column{at(0), at(1), at(2), at(3)};
        result.row(j, plane)[i / 4] = plane ? -column : column;
      }
  return result;
}
template <class M>
M skew(const M& a) { return -0.5 * (adjoint(a) - a); }
template <class M>
M sym(const M& a) { return 0.5 * (adjoint(a) + a); }

template <class M>
M plus_identity(M a, double multiple = 1) {
  static constexpr std::array<Lanes, 4> units{Lanes{1, 0, 0, 0}, Lanes{0, 1, 0, 0}, Lanes{0, 0, 1, 0}, Lanes{0, 0, 0, 1}};
  for (Index i = 0; i < a.cols(); ++i) a.row(i)[i / 4] += multiple * units[i % 4];
  return a;
}
template <class M>
M identity(Index size) { return plus_identity(M(size, size)); }

// The entries of a where the real `mask` is one.
template <class M>
M masked(M a, const M& mask) {
  for (int plane = 0; plane < M::planes; ++plane)
    for (Index i = 0; i < a.size() / M::planes; ++i) a.row(0, plane)[i] *= mask.row(0)[i];
  return a;
}

template <class M, class Function>
M tabulate(Index rows, Index cols, Function entry) {
  M a(rows, cols);
  for (Index i = 0; i < rows; ++i)
    for (Index j = 0; j < cols; ++j) a.set(i, j, entry(i, j));
  return a;
}

// Numbers of unit variance that depend only on the seed.
template <class M>
M fixed_noise(Index rows, Index cols, std::uint64_t seed) {
  const auto next = [&seed] {
    seed = seed * 6364136223846793005ULL + 1442695040888963407ULL;
    return (static_cast<double>(seed >> 11) * 0x1p-52 - 1) * std::sqrt(3.0 / M::planes);
  };
  return tabulate<M>(rows, cols, [&](Index, Index) {
    if constexpr (M::is_complex) return Complex{next(), next()};
    else return next();
  });
}

// The sum of row i times the conjugate of row j.
template <class M>
typename M::Scalar row_dot(const M& a, Index i, Index j) {
  const auto part = [&](int left, int right) {
    Lanes sum{};
    for (Index k = 0; k < a.stride(); ++k) sum += a.row(i, left)[k] * a.row(j, right)[k];
    return total(sum);
  };
  if constexpr (M::is_complex) return {part(0, 0) + part(1, 1), part(1, 0) - part(0, 1)};
  else return part(0, 0);
}

// Row i <- own * row i + other * row j.
template <class M>
void mix_rows(M& a, Index i, double own, typename M::Scalar other, Index j) {
  Lanes *to = a.row(i), *from = a.row(j);
  for (Index k = 0, count = a.stride(), imaginary = a.size() / 2; k < count; ++k) {
    const Lanes real = from[k];
    to[k] = own * to[k] + std::real(other) * real;
    if constexpr (M::is_complex) {
      to[k] -= other.imag() * from[k + imaginary];
      to[k + imaginary] = own * to[k + imaginary] + other.real() * from[k + imaginary] + other.imag() * real;
    }
  }
}
template <class M>
void scale_row(M& a, Index i, typename M::Scalar factor) { mix_rows(a, i, 0, factor, i); }

}  // namespace core
