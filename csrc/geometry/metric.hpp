// The metric family, and the tangent spaces of frames and flags.
#pragma once

#include "linalg/factors.hpp"

namespace core {

// A (p + k) x p matrix: a frame, or a velocity [A; R]. Rows of `rest` past k are zero.
template <class M>
struct Reduced {
  M top, rest;

  static Reduced zero(Index p) { return {M(p, p), M(p, p)}; }
  static Reduced origin(Index p) { return {identity<M>(p), M(p, p)}; }
  INLINE Reduced operator*(const M& right) const { return {top * right, rest * right}; }
  friend INLINE double dot(const Reduced& a, const Reduced& b) {
    return dot(a.top, b.top) + dot(a.rest, b.rest);
  }
  friend INLINE void add(Reduced& a, double factor, const Reduced& b) {
    add(a.top, factor, b.top);
    add(a.rest, factor, b.rest);
  }
  friend INLINE void scale(Reduced& a, double factor) {
    scale(a.top, factor);
    scale(a.rest, factor);
  }
};

template <class M>
M cross(const Reduced<M>& a, const Reduced<M>& b) {
  M product = cross<M>(a.top, b.top);
  multiply<true>(product, true, 1, a.rest, b.rest);
  return product;
}
template <class M>
void add_product(Reduced<M>& c, double factor, const Reduced<M>& a, const M& b) {
  add_product(c.top, factor, a.top, b);
  add_product(c.rest, factor, a.rest, b);
}
template <class M>
Reduced<M> orthonormalise(const Reduced<M>& a) {
  const Cholesky factor(cross(a, a));
  return a * ((factor.is_definite ? 1 : NAN) * adjoint(factor.inverse_adjoint));
}

template <class M>
struct Geometry {
  Index n, p, k = std::min(p, n - p);
  double alpha;
  std::vector<Index> edges{0};  // of the blocks
  Index widest_block = 0;
  M inside{p, p};  // ones on the diagonal blocks

  Geometry(Index rows, Index cols, double metric, const std::vector<Index>& blocks)
      : n(rows), p(cols), alpha(metric) {
    for (const Index width : blocks) {
      for (Index i = 0; i < width * width; ++i)
        inside.set(edges.back() + i / width, edges.back() + i % width, 1);
      widest_block = std::max(widest_block, width);
      edges.push_back(edges.back() + width);
    }
  }
  Index blocks() const { return static_cast<Index>(edges.size()) - 1; }
  double twist() const { return blocks() == 1 ? 0 : 1 - 2 * alpha; }
  double stretch() const { return std::max(1.0, 2 * alpha); }
  M diagonal_blocks(M a) const { return masked(std::move(a), inside); }
  INLINE M horizontal(const M& a) const {
    M result = skew(a);
    if (blocks()) add(result, -1, diagonal_blocks(result));
    return result;
  }
  double inner(const Reduced<M>& v, const Reduced<M>& w) const {
    return alpha * dot(v.top, w.top) + dot(v.rest, w.rest);
  }
  // The tangent part of u at x, with its part along x scaled by `weight`.
  template <class Tall>
  Tall project(const Tall& x, Tall u, double weight = 1) const {
    const M along = cross<M>(x, u);
    add_product(u, 1, x, weight * horizontal(along) - along);
    return u;
  }
};

}  // namespace core
