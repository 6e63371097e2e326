// The adjoint of the inverse of Exp's differential, for n x p frames.
#pragma once

#include "geometry/bases.hpp"
#include "geometry/jacobian.hpp"
#include "log/record.hpp"

namespace core {

// The gradient in v of <cotangent, Omega(v) point>, for the rotation Omega(v) that moves x by v.
template <class M>
Reduced<M> turn_pullback(const Reduced<M>& cotangent, const Reduced<M>& point) {
  Reduced<M> gradient = point * (-1 * adjoint(cotangent.top));
  add_product(gradient.rest, 1, cotangent.rest, adjoint(point.top));
  return {skew(gradient.top), std::move(gradient.rest)};
}

// The adjoint is the inverse differential of the reversed geodesic, with the metric at both ends.
template <class M>
class InverseDifferential : public Tangent<M> {
 public:
  using Tall = typename M::Large;
  InverseDifferential(const Geometry<M>& geometry, const Plan& plan, const Tall& base, Tall u)
      : Tangent<M>(geometry, base, std::move(u)),
        geometry_(geometry),
        plan_(plan),
        twist_(geometry.twist() != 0 ? skew_expm(geometry.twist() * this->velocity.top, epsilon)
                                     : identity<M>(geometry.p)),
        reversed_(geometry, turned(-1 * this->velocity, 1),
                  plan.derivative_goal / tuning::jacobian_margin),
        outside_(geometry.p, geometry.p),
        beyond_(outside_) {
    end_ = rotate(Reduced<M>::origin(geometry.p));
    if (!(reversed_.angle() < tuning::longest_core_jacobian)) throw Declined();
    if (geometry.n <= 2 * geometry.p) return;
    const M factor = reversed_.outside();
    const Cholesky gram(cross<M>(factor, factor));
    outside_ = cross<M>(gram.inverse_adjoint, gram.inverse_adjoint * adjoint(factor));
    if (!gram.is_definite || !(norm(outside_) < tuning::ill_conditioned)) throw Declined();
    beyond_ = outside_ * adjoint(end_.top);
  }

  // The image of a cotangent's coordinates.
  Reduced<M> solve(const Reduced<M>& coordinates, double goal) const {
    const Reduced<M> gap = turned(coordinates, 1 / geometry_.alpha);
    auto [change, residual] = reversed_.solve(gap, goal);
    // The solve cannot see the input's rounding, which a nearly singular system magnifies.
    const double limit = std::max(goal, plan_.derivative_limit);
    if (!(residual <= limit && plan_.rounding * norm(change) <= limit * norm(gap)))
      throw Declined();
    scale(change.top, geometry_.alpha);
    return rotate(std::move(change));
  }

  Tall target_gradient(const Reduced<M>& inside, const Tall& b, const Reduced<M>& coordinates,
                       const Tall& y) const {
    if (!geometry_.blocks()) return this->lift(inside, b, coordinates, outside_);
    const M alignment = geometry_.diagonal_blocks(cross(end_, this->coordinates(y)));
    return this->lift(inside * alignment, b, coordinates, outside_ * alignment);
  }
  // The log commutes with rotations, so moving x by v changes it by Omega(v) u less the inverse
  // differential of Omega(v) z, for the end point z.
  Tall base_gradient(const Reduced<M>& inside, const Tall& b, const Reduced<M>& coordinates) const {
    return this->lift(turn_pullback(coordinates, this->velocity) - end_gradient(inside), b,
                      coordinates, adjoint(this->velocity.top) - beyond_);
  }
  // The gradient of that second term, as the `inside` of a `lift` whose `outside` is `beyond`.
  Reduced<M> end_gradient(const Reduced<M>& inside) const { return turn_pullback(inside, end_); }
  const M& beyond() const { return beyond_; }

 private:
  // diag(factor exp(-B), 1) z exp(B).
  Reduced<M> turned(Reduced<M> z, double factor) const {
    if (geometry_.twist() != 0) z = Reduced<M>{cross<M>(twist_, z.top), z.rest} * twist_;
    scale(z.top, factor);
    return z;
  }
  // exp(X) diag(exp(B), 1) z, from the reversed geodesic's rotation: exp(-X) in a turned basis.
  Reduced<M> rotate(Reduced<M> z) const {
    z = reversed_.unrotate(std::move(z));
    if (geometry_.twist() != 0) z.top = twist_ * z.top;
    return z;
  }

  const Geometry<M>& geometry_;
  const Plan& plan_;
  M twist_;
  Jacobian<M> reversed_;
  M outside_, beyond_;
  Reduced<M> end_;
};

}  // namespace core
