// The derivative of a reduced geodesic's end point in its velocity, in the moving frame.
//
// It is the integral over [0, 1] of exp(-tX) dX exp(tX) I + I exp(tB) dB exp(-tB), taken by
// quadrature, so that the exponentials are formed once for all directions.
#pragma once

#include "geodesic.hpp"
#include "iterative.hpp"

namespace core {

// exp(tX) by its two halves of columns, and exp(tB).
template <class M>
struct Motion {
  Reduced<M> left, right;
  M twist;

  Reduced<M> forward(const Reduced<M>& z) const {
    Reduced<M> image = left * z.top;
    add_product(image, 1, right, z.rest);
    return image;
  }
  Reduced<M> backward(const Reduced<M>& z) const { return {cross(left, z), cross(right, z)}; }
};

template <class M>
Motion<M> motion(const Geometry<M>& geometry, const Reduced<M>& velocity, double t, double accuracy) {
  const Rotation rotation(geometry, velocity);
  const M one = identity<M>(geometry.p), zero(geometry.p, geometry.p);
  if (t == 0) return {{one, zero}, {zero, one}, one};
  return {rotation.apply(t, {one, zero}, accuracy), rotation.apply(t, {zero, one}, accuracy), expm(t * geometry.twist() * velocity.top, accuracy)};
}

template <class M>
class Jacobian {
 public:
  Jacobian(const Geometry<M>& geometry, Reduced<M> velocity, double accuracy) : geometry_(geometry), velocity_(std::move(velocity)) {
    const double angle = std::max(Rotation(geometry, velocity_).reach(), std::abs(geometry.twist()) * norm(velocity_.top));
    int degree = 1;
    for (double error = square(angle) / 3; error > accuracy && degree < Lobatto::largest_degree; ++degree)
      error *= square(angle / 2) / ((2 * degree + 1) * (2 * degree + 2));
    rule_ = &Lobatto::of(degree);
    for (const double t : rule_->times) motions_.push_back(motion(geometry, velocity_, t, accuracy));
  }

  const Motion<M>& whole() const { return motions_.back(); }

  // A change w normal to the whole basis moves the end point by w times this matrix.
  M outside() const {
    M sum(geometry_.p, geometry_.p);
    for (Index i = 0; i < rule_->size(); ++i) add(sum, rule_->weights[i], motions_[i].left.top);
    return sum * whole().twist;
  }

  // The change of velocity that moves the end point by `gap`, and the relative residual.
  std::pair<Reduced<M>, double> solve(const Reduced<M>& gap, double goal, size_t limit) const {
    return solve_linear(keep_horizontal(gap), goal, limit, [&](const Reduced<M>& change, double) { return apply(change); },
        [&](const Reduced<M>& z) { return approximate_inverse(geometry_, velocity_, z); });
  }

 private:
  Reduced<M> apply(const Reduced<M>& change) const {
    Reduced<M> sum = 0 * change;
    for (Index i = 0; i < rule_->size(); ++i) {
      const Motion<M>& at = motions_[i];
      Reduced<M> pushed = change * at.left.top;
      scale(pushed.top, 2 * geometry_.alpha);
      multiply<true>(pushed.top, true, -1, change.rest, at.left.rest);
      add(sum, rule_->weights[i], at.backward(pushed));
      if (geometry_.twist() != 0) add_product(sum.top, rule_->weights[i] * geometry_.twist(), at.twist * change.top, adjoint(at.twist));
    }
    return keep_horizontal(std::move(sum));
  }

  Reduced<M> keep_horizontal(Reduced<M> gap) const {
    const M& twist = whole().twist;
    if (geometry_.twist() == 0 || !geometry_.blocks()) gap.top = geometry_.horizontal(gap.top);
    else gap.top = twist * geometry_.horizontal(cross<M>(twist, gap.top * twist)) * adjoint(twist);
    return gap;
  }

  const Geometry<M>& geometry_;
  Reduced<M> velocity_;
  const Lobatto* rule_;
  std::vector<Motion<M>> motions_;
};

}  // namespace core
