// Matrix products, summed in registers.
#pragma once

#include "linalg/matrices.hpp"

namespace core {

// `Height` rows and `Width` vectors of c <- keep c + factor a b.
template <int Height, int Width, class Vector, class Real>
INLINE void tile(Vector* c, bool keep, Real factor, const Real* a, Index down, Index along,
                 const Vector* b, Index stride, Index depth) {
  std::array<std::array<Vector, Width>, Height> sums{};
  for (Index k = 0; k < depth; ++k) {
    UNROLL
    for (int i = 0; i < Height; ++i) {
      UNROLL
      for (int j = 0; j < Width; ++j) sums[i][j] += a[i * down + k * along] * b[k * stride + j];
    }
  }
  UNROLL
  for (int i = 0; i < Height; ++i) {
    UNROLL
    for (int j = 0; j < Width; ++j)
      c[i * stride + j] = keep ? c[i * stride + j] + factor * sums[i][j] : factor * sums[i][j];
  }
}

// All tiles of a real product. A `Stride` other than zero is that of every operand.
template <bool Adjoint, int Stride, class Vector, class Real>
[[gnu::noinline]] void tiles(Vector* c, bool keep, Real factor, const Real* a, Index a_stride,
                             const Vector* b, Index stride, Index height, Index depth) {
  constexpr int widest = std::max(tile_width, sizeof(Vector) < lanes * sizeof(double) ? 2 : 1);
  if (Stride) a_stride = stride = Stride;
  const Index row = a_stride * sizeof(Vector) / sizeof(Real);
  const Index down = Adjoint ? 1 : row, along = Adjoint ? row : 1;
  for (Index k = 0; k < depth; k += tuning::cached_rows)
    for (Index i = 0; i < height; i += lanes)
      for (Index j = 0; j < stride;) {
        const auto run = [&](auto width) __attribute__((always_inline)) {
          tile<lanes, width()>(c + i * stride + j, keep || k, factor, a + i * down + k * along,
                               down, along, b + k * stride + j, stride,
                               std::min(tuning::cached_rows, depth - k));
          return width();
        };
        // A single vector is the slowest tile, so none is left over needlessly.
        if (stride - j == widest || stride - j > widest + 1)
          j += run(std::integral_constant<int, widest>{});
        else if (stride - j > 1)
          j += run(std::integral_constant<int, std::min(widest, 2)>{});
        else
          j += run(std::integral_constant<int, 1>{});
      }
}

// c <- keep c + factor a b, or the same with a^H.
template <bool Adjoint, class C, class A, class B>
INLINE void multiply(C& c, bool keep, double factor, const A& a, const B& b) {
  UNROLL
  for (int pair = 0; pair < C::planes * C::planes; ++pair) {
    const int left = pair >> 1, right = pair & 1;
    const double weight = left && (right != 0) != Adjoint ? -factor : factor;
    if constexpr (A::fixed_size != 0) {
      tile<A::fixed_size, 1>(c.row(0, left ^ right), keep || left, weight, a.numbers(0, left),
                             Adjoint ? 1 : lanes, Adjoint ? lanes : 1, b.row(0, right), 1,
                             A::fixed_size);
    } else {
      using Vector = typename C::Vector;
      static constexpr std::array kernels{tiles<Adjoint, 0, Vector, typename C::Real>,
                                          tiles<Adjoint, 1, Vector, typename C::Real>,
                                          tiles<Adjoint, 2, Vector, typename C::Real>};
      const size_t stride = c.stride();
      kernels[a.stride() == c.stride() && stride < kernels.size() ? stride : 0](
          c.row(0, left ^ right), keep || left, weight, a.numbers(0, left), a.stride(),
          b.row(0, right), c.stride(), c.height(), b.rows());
    }
  }
}

template <bool Adjoint, int Size>
void multiply(Single& c, bool keep, double factor, const Single& a, const Matrix<double, Size>& b) {
  multiply<Adjoint>(c, keep, factor, a, tabulate<Single>(b.rows(), b.cols(), b));
}

template <class S, int Size, class B, class = typename B::Scalar>
INLINE Matrix<S, Size> operator*(const Matrix<S, Size>& a, const B& b) {
  Matrix<S, Size> c(a.rows(), b.cols(), false);
  multiply<false>(c, false, 1, a, b);
  return c;
}
template <class C, class A, class B>
INLINE void add_product(C& c, double factor, const A& a, const B& b) {
  multiply<false>(c, true, factor, a, b);
}

// a on_a + b on_b.
template <class Tall, class M>
Tall combine(const Tall& a, const M& on_a, const Tall& b, const M& on_b) {
  Tall sum = a * on_a;
  add_product(sum, 1, b, on_b);
  return sum;
}

// factor a^H b, as a matrix of the type M.
template <class M, class S, int Size>
INLINE M cross(const Matrix<S, Size>& a, const Matrix<S, Size>& b, double factor = 1) {
  // The tiles of a large operand have `lanes` rows.
  using Product = std::conditional_t<M::fixed_size == 2 && Size == 0, Matrix<S, lanes>, M>;
  std::conditional_t<std::is_same_v<S, float>, Single, Product> c(a.cols(), b.cols(), false);
  multiply<true>(c, false, factor, a, b);
  if constexpr (std::is_same_v<decltype(c), M>)
    return c;
  else
    return tabulate<M>(c.rows(), c.cols(), c);
}

}  // namespace core
