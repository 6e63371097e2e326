// Dense real or complex matrices in double precision, stored by rows in vectors of four.
//
// Rows and columns are padded with zeros to multiples of four, and a complex matrix is two real
// planes. One with a `Size` has at most that many rows and columns, and lives on the stack, where
// its loops unroll.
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

template <class S, int Size>
class Matrix {
 public:
  using Scalar = S;
  using Large = Matrix<S, 0>;
  static constexpr bool is_complex = std::is_same_v<S, Complex>;
  static constexpr int fixed_size = Size;
  static constexpr int planes = is_complex ? 2 : 1;

  Matrix() : Matrix(0, 0) {}
  INLINE Matrix(Index rows, Index cols, bool cleared = true) : rows_(rows), cols_(cols) {
    if constexpr (Size == 0) storage_ = Buffer(size());
    if (cleared) each([](Index, Lanes& v) { v = Lanes{}; });
  }

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  Index height() const { return Size ? Size : (rows_ + 3) & ~3; }
  Index depth() const { return Size ? Size : rows_; }  // the rows that a sum must cover
  Index stride() const { return Size ? 1 : (cols_ + 3) >> 2; }
  Index size() const { return planes * height() * stride(); }
  Lanes* row(Index i, int plane = 0) { return storage_.data() + (plane * height() + i) * stride(); }
  const Lanes* row(Index i, int plane = 0) const {
    return const_cast<Matrix*>(this)->row(i, plane);
  }
  double* numbers(Index i, int plane = 0) { return reinterpret_cast<double*>(row(i, plane)); }
  const double* numbers(Index i, int plane = 0) const {
    return reinterpret_cast<const double*>(row(i, plane));
  }

  S operator()(Index i, Index j) const {
    if constexpr (is_complex)
      return {numbers(i)[j], numbers(i, 1)[j]};
    else
      return numbers(i)[j];
  }
  void set(Index i, Index j, S value) {
    numbers(i)[j] = std::real(value);
    if constexpr (is_complex) numbers(i, 1)[j] = value.imag();
  }
  // Takes the values of a matrix of the same shape, and leaves it with any.
  void exchange(Matrix& other) {
    if constexpr (Size != 0)
      storage_ = other.storage_;
    else
      storage_.swap(other.storage_);
  }
  template <class Function>
  INLINE void each(Function function) {
    Lanes* data = row(0);
    for (Index i = 0, count = size(); i < count; i += 4)
      for (Index j = i; j < i + 4; ++j) function(j, data[j]);
  }

  // Re tr(a^H b).
  friend INLINE double dot(const Matrix& a, const Matrix& b) {
    std::array<Lanes, 4> sums{};
    const Lanes *left = a.row(0), *right = b.row(0);
    for (Index i = 0, count = a.size(); i < count; i += 4)
      for (int j = 0; j < 4; ++j) sums[j] += left[i + j] * right[i + j];
    return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
  friend INLINE void add(Matrix& a, double factor, const Matrix& b) {
    a.each([factor, other = b.row(0)](Index i, Lanes& v) { v += factor * other[i]; });
  }
  friend INLINE void scale(Matrix& a, double factor) {
    a.each([factor](Index, Lanes& v) { v *= factor; });
  }

 private:
  Index rows_, cols_;
  std::conditional_t<Size != 0, Stacked<Size * planes>, Buffer> storage_;
};

// Anything with dot, add and scale is a vector.
template <class V>
using IfVector = decltype(scale(std::declval<V&>(), 1.0));

template <class V, class = IfVector<V>>
INLINE V operator+(V a, const V& b) {
  add(a, 1, b);
  return a;
}
template <class V, class = IfVector<V>>
INLINE V operator-(V a, const V& b) {
  add(a, -1, b);
  return a;
}
template <class V, class = IfVector<V>>
INLINE V operator*(double factor, V a) {
  scale(a, factor);
  return a;
}
template <class V>
INLINE double norm(const V& a) {
  return std::sqrt(dot(a, a));
}
template <class V>
INLINE V shorten(V step, double longest) {
  if (dot(step, step) > square(longest)) scale(step, longest / norm(step));
  return step;
}

template <class M, class Function>
M tabulate(Index rows, Index cols, const Function& entry) {
  M a(rows, cols);
  for (Index i = 0; i < rows; ++i)
    for (Index j = 0; j < cols; ++j) a.set(i, j, entry(i, j));
  return a;
}

// `Height` rows and `Width` vectors of c <- keep c + factor a b, summed in registers.
template <int Height, int Width>
INLINE void tile(Lanes* c, bool keep, double factor, const double* a, Index down, Index along,
                 const Lanes* b, Index stride, Index depth) {
  std::array<std::array<Lanes, Width>, Height> sums{};
  for (Index k = 0; k < depth; ++k)
    for (int i = 0; i < Height; ++i)
      for (int j = 0; j < Width; ++j) sums[i][j] += a[i * down + k * along] * b[k * stride + j];
  for (int i = 0; i < Height; ++i)
    for (int j = 0; j < Width; ++j)
      c[i * stride + j] = keep ? c[i * stride + j] + factor * sums[i][j] : factor * sums[i][j];
}

// All tiles of a real product. A `Stride` other than zero is that of every operand.
template <bool Adjoint, int Stride>
[[gnu::noinline]] void tiles(Lanes* c, bool keep, double factor, const double* a, Index a_stride,
                             const Lanes* b, Index stride, Index height, Index depth) {
  constexpr Index cached_rows = 96;
  if (Stride) a_stride = stride = Stride;
  const Index down = Adjoint ? 1 : 4 * a_stride, along = Adjoint ? 4 * a_stride : 1;
  for (Index k = 0; k < depth; k += cached_rows)
    for (Index i = 0; i < height; i += 4)
      for (Index j = 0; j < stride;) {
        const auto run = [&](auto width) __attribute__((always_inline)) {
          tile<4, width()>(c + i * stride + j, keep || k, factor, a + i * down + k * along, down,
                           along, b + k * stride + j, stride, std::min(cached_rows, depth - k));
          j += width();
        };
        if (stride - j == 3 || stride - j > 4)
          run(std::integral_constant<int, 3>{});
        else if (stride - j > 1)
          run(std::integral_constant<int, 2>{});
        else
          run(std::integral_constant<int, 1>{});
      }
}

// c <- keep c + factor a b, or the same with a^H.
template <bool Adjoint, class C, class A, class B>
INLINE void multiply(C& c, bool keep, double factor, const A& a, const B& b) {
#pragma GCC unroll 4
  for (int pair = 0; pair < C::planes * C::planes; ++pair) {
    const int left = pair >> 1, right = pair & 1;
    const double weight = left && (right != 0) != Adjoint ? -factor : factor;
    if constexpr (A::fixed_size != 0) {
      tile<A::fixed_size, 1>(c.row(0, left ^ right), keep || left, weight, a.numbers(0, left),
                             Adjoint ? 1 : 4, Adjoint ? 4 : 1, b.row(0, right), 1, A::fixed_size);
    } else {
      static constexpr std::array kernels{tiles<Adjoint, 0>, tiles<Adjoint, 1>, tiles<Adjoint, 2>,
                                          tiles<Adjoint, 3>, tiles<Adjoint, 4>};
      const Index stride = c.stride();
      kernels[a.stride() == stride && stride <= 4 ? stride : 0](
          c.row(0, left ^ right), keep || left, weight, a.numbers(0, left), a.stride(),
          b.row(0, right), stride, c.height(), b.rows());
    }
  }
}

template <class S, int SizeA, int SizeB>
INLINE Matrix<S, SizeA> operator*(const Matrix<S, SizeA>& a, const Matrix<S, SizeB>& b) {
  Matrix<S, SizeA> c(a.rows(), b.cols(), false);
  multiply<false>(c, false, 1, a, b);
  return c;
}
template <class C, class A, class B>
INLINE void add_product(C& c, double factor, const A& a, const B& b) {
  multiply<false>(c, true, factor, a, b);
}

// a^H b, as a matrix of the type M.
template <class M, class S, int Size>
INLINE M cross(const Matrix<S, Size>& a, const Matrix<S, Size>& b) {
  // The tiles of a large operand have four rows.
  std::conditional_t<M::fixed_size == 2 && Size == 0, Matrix<S, 4>, M> c(a.cols(), b.cols(), false);
  multiply<true>(c, false, 1, a, b);
  if constexpr (std::is_same_v<decltype(c), M>)
    return c;
  else
    return tabulate<M>(c.rows(), c.cols(), c);
}

template <class M>
INLINE M adjoint(const M& a) {
  M result(a.cols(), a.rows(), false);
  if constexpr (M::fixed_size == 2) {
    for (int i = 0; i < 4; ++i)
      result.row(0)[i] =
          (i < 2 ? 1 : -1) * Lanes{a.row(0)[i & 2][i & 1], a.row(1)[i & 2][i & 1], 0, 0};
    return result;
  }
  for (int plane = 0; plane < M::planes; ++plane)
    for (Index i = 0; i < a.height(); i += 4)
      for (Index j = 0; j < a.stride(); ++j) {
        const auto pairs = [&](Index below) {
          const Lanes u = a.row(i + below, plane)[j], v = a.row(i + below + 1, plane)[j];
          return std::array{Lanes{u[0], v[0], u[2], v[2]}, Lanes{u[1], v[1], u[3], v[3]}};
        };
        const auto upper = pairs(0), lower = pairs(2);
        const double sign = plane ? -1 : 1;
        for (int k = 0; k < 2; ++k) {
          result.row(4 * j + k, plane)[i / 4] =
              sign * Lanes{upper[k][0], upper[k][1], lower[k][0], lower[k][1]};
          result.row(4 * j + k + 2, plane)[i / 4] =
              sign * Lanes{upper[k][2], upper[k][3], lower[k][2], lower[k][3]};
        }
      }
  return result;
}
template <class M>
INLINE M skew(const M& a) {
  return -0.5 * (adjoint(a) - a);
}
template <class M>
INLINE M sym(const M& a) {
  return 0.5 * (adjoint(a) + a);
}

template <class M>
INLINE M plus_identity(M a, double multiple = 1) {
  static constexpr std::array<Lanes, 4> units{Lanes{1, 0, 0, 0}, Lanes{0, 1, 0, 0},
                                              Lanes{0, 0, 1, 0}, Lanes{0, 0, 0, 1}};
  for (Index i = 0; i < a.depth(); ++i)
    a.row(i)[i >> 2] += (i < a.cols() ? multiple : 0) * units[i & 3];
  return a;
}
template <class M>
M identity(Index size) {
  return plus_identity(M(size, size));
}

// The entries of a where the real `mask` is one.
template <class M>
INLINE M masked(M a, const M& mask) {
  for (int plane = 0; plane < M::planes; ++plane)
    for (Index i = 0; i < a.size() / M::planes; ++i) a.row(0, plane)[i] *= mask.row(0)[i];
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
    if constexpr (M::is_complex)
      return Complex{next(), next()};
    else
      return next();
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
  if constexpr (M::is_complex)
    return {part(0, 0) + part(1, 1), part(1, 0) - part(0, 1)};
  else
    return part(0, 0);
}

// Row i <- own * row i + other * row j, in the vectors from `first` to `last`.
template <class M>
INLINE void mix_rows(M& a, Index i, double own, typename M::Scalar other, Index j, Index first = 0,
                     Index last = PTRDIFF_MAX) {
  Lanes *to = a.row(i), *from = a.row(j);
  const Index imaginary = a.size() / 2;
  last = std::min(last, a.stride() - 1);
  for (Index k = M::fixed_size ? 0 : first; k <= (M::fixed_size ? 0 : last); ++k) {
    const Lanes real = from[k];
    to[k] = own * to[k] + std::real(other) * real;
    if constexpr (M::is_complex) {
      to[k] -= other.imag() * from[k + imaginary];
      to[k + imaginary] =
          own * to[k + imaginary] + other.real() * from[k + imaginary] + other.imag() * real;
    }
  }
}
template <class M>
void scale_row(M& a, Index i, typename M::Scalar factor) {
  mix_rows(a, i, 0, factor, i);
}

}  // namespace core
