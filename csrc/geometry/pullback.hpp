// The gradients of <b, Exp_x(u)>, with no basis. geometry/pullback.py derives them.
#pragma once

#include "geometry/quadrature.hpp"

namespace core {

template <class M, class Tall>
class ExpPullback {
 public:
  ExpPullback(const Geometry<M>& geometry, const Tall& x, const Tall& u, const Tall& b,
              double accuracy)
      : x_(x),
        u_(u),
        b_(b),
        twists_(geometry.twist() != 0),
        along_(cross<M>(x, u)),
        a_(geometry.horizontal(along_)),
        nodes_(geometry,
               {2 * geometry.alpha * a_, cross<M>(u, u) - cross<M>(along_, along_),
                identity<M>(geometry.p)},
               a_, accuracy),
        top_(cross<M>(x, b)),
        at_a_(geometry.p, geometry.p),
        at_normal_(geometry.p, geometry.p) {
    M seen = cross<M>(u, b) - cross<M>(along_, top_);
    if (twists_) {
      const M untwist = adjoint(nodes_.end().twist);
      top_ = top_ * untwist, seen = seen * untwist;
    }
    // All sums are of adjoints, which need no transposed right factor.
    const auto carried_back = [&](const auto& node) {
      M left = cross<M>(top_, node.e);
      multiply<true>(left, true, 1, seen, node.f);
      return left;
    };
    const M whole = carried_back(nodes_.end());
    const double turn = 2 * geometry.alpha;
    M sum = nodes_.first_weight * (turn + geometry.twist()) * whole;
    for (size_t i = 0, count = nodes_.later.size(); i < count; ++i) {
      const auto& node = nodes_.later[i];
      const M left = i + 1 < count ? carried_back(nodes_.later[count - 2 - i]) : adjoint(top_);
      add_product(sum, turn * node.weight, node.e, left);
      add_product(at_normal_, -2 * node.weight, node.f, left);
      if (twists_)
        multiply<true>(sum, true, geometry.twist() * node.weight, node.twist, whole * node.twist);
    }
    at_a_ = -1 * geometry.horizontal(sum), at_normal_ = sym(at_normal_);
  }

  double angle() const { return nodes_.angle; }

  Tall at_u() const { return assemble(at_a_, adjoint(nodes_.end().f), at_normal_); }
  Tall at_x() const {
    const auto& end = nodes_.end();
    const M along_h = adjoint(along_);
    return assemble(skew(top_ * adjoint(end.e) - at_a_ * along_h), adjoint(end.e - along_ * end.f),
                    adjoint(at_a_) - combine(end.f, adjoint(top_), at_normal_, along_h));
  }

 private:
  // x top + (the normal part of the untwisted b) on_b + (the normal part of u) on_u.
  Tall assemble(const M& top, const M& on_b, const M& on_u) const {
    Tall sum = combine(b_, twists_ ? cross<M>(nodes_.end().twist, on_b) : on_b, u_, on_u);
    add_product(sum, 1, x_, top - combine(top_, on_b, along_, on_u));
    return sum;
  }

  const Tall &x_, &u_, &b_;
  bool twists_;
  M along_, a_;
  Quadrature<M> nodes_;
  M top_, at_a_, at_normal_;
};

}  // namespace core
