// Matrix products, summed in registers.
#pragma once

#include "linalg/matrices.hpp"

namespace core {

// c <- keep c + factor a b for real matrices, with a(i, k) at i down + k along.
template <class Vector, class Real>
struct Product {
  Vector* c;
  bool keep;
  Real factor;
  const Real* a;
  Index down, along;
  const Vector* b;
  Index stride;

  // `Height` rows and `Width` vectors from row i and vector j, for the terms `first` to `last`.
  template <int Height, int Width, bool Pairs>
  INLINE void tile(Index i, Index j, Index first, Index last) const {
    using Group = Neighbours<Vector, Real, Pairs && Width % 2 == 0>;
    constexpr int count = Width * sizeof(Vector) / sizeof(Group);
    std::array<std::array<decltype(Group::numbers), count>, Height> sums{};
    for (Index k = first; k < last; ++k) {
      const auto* terms = reinterpret_cast<const Group*>(b + k * stride + j);
      UNROLL_ROWS
      for (int row = 0; row < Height; ++row) {
        UNROLL
        for (int s = 0; s < count; ++s)
          sums[row][s] += a[(i + row) * down + k * along] * terms[s].numbers;
      }
    }
    UNROLL_ROWS
    for (int row = 0; row < Height; ++row) {
      auto* ends = reinterpret_cast<Group*>(c + (i + row) * stride + j);
      UNROLL
      for (int s = 0; s < count; ++s)
        ends[s].numbers =
            keep || first ? ends[s].numbers + factor * sums[row][s] : factor * sums[row][s];
    }
  }

  template <int Height, int Widest, bool Pairs>
  INLINE void strip(Index i, Index first, Index last) const {
    for (Index j = 0; j < stride;) {
      // A single vector is the slowest tile, so none is left over needlessly.
      const Index left = stride - j, width = left == Widest || left > Widest + 1
                                                 ? Widest
                                                 : std::min<Index>({left, Widest, 2});
      if (width == Widest)
        tile<Height, Widest, Pairs>(i, j, first, last);
      else if (width == 2)
        tile<Height, 2, Pairs>(i, j, first, last);
      else
        tile<Height, 1, Pairs>(i, j, first, last);
      j += width;
    }
  }

  template <int Height, int Widest, bool Pairs>
  INLINE void strips(Index height, Index depth) const {
    for (Index first = 0; first < depth; first += tuning::cached_rows) {
      const Index last = std::min(first + tuning::cached_rows, depth);
      for (Index i = 0; i + Height <= height; i += Height)
        strip<Height, Widest, Pairs>(i, first, last);
      if (Height > lanes && height % Height)
        strip<lanes, Widest, Pairs>(height - lanes, first, last);
    }
  }
};

// All tiles of a real product. A `Stride` other than zero is that of every operand.
template <bool Adjoint, int Stride, bool Pairs, class Vector, class Real>
INLINE void all_tiles(Vector* c, bool keep, Real factor, const Real* a, Index a_stride,
                      const Vector* b, Index stride, Index height, Index depth) {
  if (Stride) a_stride = stride = Stride;
  const Index row = a_stride * sizeof(Vector) / sizeof(Real);
  constexpr int widest =
      Pairs ? 4 : std::max(tile_width, sizeof(Vector) < lanes * sizeof(double) ? 2 : 1);
  // Four rows of one register are too few sums to hide a multiplication's latency.
  constexpr int rows =
      Pairs || (Stride == 1 && sizeof(Vector) == sizeof(Floats)) ? 2 * lanes : lanes;
  const Product<Vector, Real> product{c, keep,  factor, a, Adjoint ? 1 : row, Adjoint ? row : 1,
                                      b, stride};
  product.template strips<rows, Stride ? std::min(Stride, widest) : widest, Pairs>(height, depth);
}

#ifdef __AVX2__
template <bool Adjoint, int Stride, class... Operands>
[[gnu::target("avx512f")]] void paired_tiles(Operands... operands) {
  all_tiles<Adjoint, Stride, true>(operands...);
}
#endif

template <bool Adjoint, int Stride, class Vector, class Real>
[[gnu::noinline]] void tiles(Vector* c, bool keep, Real factor, const Real* a, Index a_stride,
                             const Vector* b, Index stride, Index height, Index depth) {
#ifdef __AVX2__
  if constexpr (Stride != 1)
    if (has_avx512.load(std::memory_order_relaxed))
      return paired_tiles<Adjoint, Stride>(c, keep, factor, a, a_stride, b, stride, height, depth);
#endif
  all_tiles<Adjoint, Stride, false>(c, keep, factor, a, a_stride, b, stride, height, depth);
}

// c <- keep c + factor a b, or the same with a^H, for which a range of `rows` may be given.
template <bool Adjoint, class C, class A, class B>
INLINE void multiply(C& c, bool keep, double factor, const A& a, const B& b, Index first = 0,
                     Index rows = 0) {
  UNROLL
  for (int pair = 0; pair < C::planes * C::planes; ++pair) {
    const int left = pair >> 1, right = pair & 1;
    const double weight = left && (right != 0) != Adjoint ? -factor : factor;
    if constexpr (A::fixed_size != 0) {
      const Product<Lanes, double> product{
          c.row(0, left ^ right), keep || left,        weight,          a.numbers(0, left),
          Adjoint ? 1 : lanes,    Adjoint ? lanes : 1, b.row(0, right), 1};
      product.tile<A::fixed_size, 1, false>(0, 0, 0, A::fixed_size);
    } else {
      using Vector = typename C::Vector;
      static constexpr std::array kernels{tiles<Adjoint, 0, Vector, typename C::Real>,
                                          tiles<Adjoint, 1, Vector, typename C::Real>,
                                          tiles<Adjoint, 2, Vector, typename C::Real>};
      const size_t stride = c.stride();
      kernels[a.stride() == c.stride() && stride < kernels.size() ? stride : 0](
          c.row(0, left ^ right), keep || left, weight, a.numbers(first, left), a.stride(),
          b.row(first, right), c.stride(), c.height(), rows ? rows : b.rows());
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
  using Padded = std::conditional_t<M::fixed_size == 2 && Size == 0, Matrix<S, lanes>, M>;
  Padded c(a.cols(), b.cols(), false);
  multiply<true>(c, false, factor, a, b);
  if constexpr (std::is_same_v<decltype(c), M>)
    return c;
  else
    return tabulate<M>(c.rows(), c.cols(), c);
}
template <class M>
M cross(const Single& a, const Single& b) {
  Single part(a.cols(), b.cols(), false);
  const auto from = [&](Index first) {
    multiply<true>(part, false, 1, a, b, first,
                   std::min(tuning::longest_single_sum, a.rows() - first));
    return tabulate<M>(part.rows(), part.cols(), part);
  };
  M sum = from(0);
  for (Index first = tuning::longest_single_sum; first < a.rows();
       first += tuning::longest_single_sum)
    add(sum, 1, from(first));
  return sum;
}

}  // namespace core
