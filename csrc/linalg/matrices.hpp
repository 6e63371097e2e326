// Dense real or complex matrices in double precision, stored by rows in `Lanes`.
//
// Rows and columns are padded with zeros to multiples of `lanes`, and a complex matrix is two real
// planes. One with a `Size` has at most that many rows and columns, and lives on the stack. A real
// one may be in single precision, which serves for sums and products; long sums add their parts in
// double.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>

#include "linalg/buffer.hpp"

namespace core {

using Complex = std::complex<double>;
constexpr double epsilon = std::numeric_limits<double>::epsilon();
constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double pi = 3.14159265358979323846;

inline double conjugate(double z) { return z; }
inline Complex conjugate(Complex z) { return std::conj(z); }
inline double square(double z) { return z * z; }

template <class S, int Size>
class Matrix {
 public:
  using Scalar = S;
  using Large = Matrix<S, 0>;
  static constexpr bool is_complex = std::is_same_v<S, Complex>;
  static constexpr int fixed_size = Size;
  static constexpr int planes = is_complex ? 2 : 1;
  using Real = std::conditional_t<is_complex, double, S>;
  using Vector = std::conditional_t<std::is_same_v<S, float>, Floats, Lanes>;
  static constexpr Index width = sizeof(Vector) / sizeof(Real);

  Matrix() : Matrix(0, 0) {}
  INLINE Matrix(Index rows, Index cols, bool cleared = true) : rows_(rows), cols_(cols) {
    if constexpr (Size == 0) storage_ = Buffer<Vector>(size());
    if (cleared) each([](Index, Vector& v) { v = Vector{}; });
  }

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  Index height() const { return Size ? Size : (rows_ + lanes - 1) & -lanes; }
  Index depth() const { return Size ? Size : rows_; }  // the rows that a sum must cover
  Index stride() const {
    return Size ? 1 : static_cast<Index>(static_cast<size_t>(cols_ + width - 1) / width);
  }
  Index size() const { return planes * height() * stride(); }
  Vector* row(Index i, int plane = 0) {
    return storage_.data() + (plane * height() + i) * stride();
  }
  const Vector* row(Index i, int plane = 0) const {
    return const_cast<Matrix*>(this)->row(i, plane);
  }
  Real* numbers(Index i, int plane = 0) { return reinterpret_cast<Real*>(row(i, plane)); }
  const Real* numbers(Index i, int plane = 0) const {
    return reinterpret_cast<const Real*>(row(i, plane));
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
    Vector* data = row(0);
    for (Index i = 0, count = size(); i < count; i += lanes) {
      UNROLL
      for (Index j = 0; j < lanes; ++j) function(i + j, data[i + j]);
    }
  }

  // Re tr(a^H b).
  friend INLINE double dot(const Matrix& a, const Matrix& b) {
    const Index count = a.size();
    if constexpr (!std::is_same_v<S, float>) return a.partial_dot(b, 0, count);
    constexpr Index part = lanes * tuning::cached_rows;
    double sum = 0;
    for (Index i = 0; i < count; i += part) sum += a.partial_dot(b, i, std::min(i + part, count));
    return sum;
  }
  friend INLINE void add(Matrix& a, double factor, const Matrix& b) {
    a.each([factor, other = b.row(0)](Index i, Vector& v) {
      v += static_cast<Real>(factor) * other[i];
    });
  }
  friend INLINE void scale(Matrix& a, double factor) {
    a.each([factor](Index, Vector& v) { v = static_cast<Real>(factor) * v; });
  }

 private:
  INLINE double partial_dot(const Matrix& b, Index first, Index last) const {
    std::array<Vector, lanes> sums{};
    const Vector *left = row(0), *right = b.row(0);
    for (Index i = first; i < last; i += lanes) {
      UNROLL
      for (int j = 0; j < lanes; ++j) sums[j] += left[i + j] * right[i + j];
    }
    return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }

  Index rows_, cols_;
  std::conditional_t<Size != 0, Stacked<Size * planes>, Buffer<Vector>> storage_;
};

using Single = Matrix<float, 0>;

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

template <class M>
INLINE M adjoint(const M& a) {
  M result(a.cols(), a.rows(), false);
  if constexpr (M::fixed_size == 2) {
    UNROLL
    for (int i = 0; i < lanes; ++i)
      result.row(0)[i] =
          (i < 2 ? 1 : -1) * Lanes{a.row(0)[i & 2][i & 1], a.row(1)[i & 2][i & 1], 0, 0};
    return result;
  }
  for (int plane = 0; plane < M::planes; ++plane)
    for (Index i = 0; i < a.height(); i += lanes)
      for (Index j = 0; j < a.stride(); ++j) {
        const Index in = a.stride(), out = result.stride();
        const Lanes* from = a.row(i, plane) + j;
        Lanes* to = result.row(lanes * j, plane) + i / lanes;
        const auto pairs = [&](Index below) {
          const Lanes u = from[below * in], v = from[(below + 1) * in];
          return std::array{Lanes{u[0], v[0], u[2], v[2]}, Lanes{u[1], v[1], u[3], v[3]}};
        };
        const auto upper = pairs(0), lower = pairs(2);
        const double sign = plane ? -1 : 1;
        UNROLL
        for (int k = 0; k < 2; ++k) {
          to[k * out] = sign * Lanes{upper[k][0], upper[k][1], lower[k][0], lower[k][1]};
          to[(k + 2) * out] = sign * Lanes{upper[k][2], upper[k][3], lower[k][2], lower[k][3]};
        }
      }
  return result;
}
// own a + other b, in one pass.
template <class M>
INLINE M mix(double own, M a, double other, const M& b) {
  a.each([own, other, from = b.row(0)](Index i, Lanes& v) { v = own * v + other * from[i]; });
  return a;
}
template <class M>
INLINE M skew(const M& a) {
  return mix(-0.5, adjoint(a), 0.5, a);
}
template <class M>
INLINE M sym(const M& a) {
  return mix(0.5, adjoint(a), 0.5, a);
}

template <class M>
INLINE M plus_identity(M a, double multiple = 1) {
  static constexpr std::array<Lanes, lanes> units{Lanes{1, 0, 0, 0}, Lanes{0, 1, 0, 0},
                                                  Lanes{0, 0, 1, 0}, Lanes{0, 0, 0, 1}};
  const Index depth = a.depth();
  UNROLL
  for (Index i = 0; i < depth; ++i)
    a.row(i)[i / lanes] += (i < a.cols() ? multiple : 0) * units[i % lanes];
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
    for (Index i = 0; i < a.size() / M::planes; ++i)
      a.row(0, plane)[i] = a.row(0, plane)[i] * mask.row(0)[i];
  return a;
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
      to[k] += -other.imag() * from[k + imaginary];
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
