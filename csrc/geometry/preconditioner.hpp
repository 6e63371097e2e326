// A series for the inverse Jacobian of a reduced geodesic; the Python file derives it.
#pragma once

#include "geometry/metric.hpp"

namespace core {

// The most that `approximate_inverse` leaves of a gap, if X and B turn by at most `angle`.
template <class M>
double series_error(const Geometry<M>& geometry, double angle) {
  if (geometry.alpha > 1 || angle > tuning::longest_step) return infinity;
  return angle * square(angle) *
         (geometry.blocks() ? tuning::flag_series_error : tuning::series_error * angle);
}

// The change of velocity that nearly closes `gap`.
template <class M>
Reduced<M> approximate_inverse(const Geometry<M>& geometry, const Reduced<M>& velocity,
                               Reduced<M> gap) {
  const double spread =
      std::min(tuning::largest_spread, dot(velocity, velocity) / static_cast<double>(geometry.p));
  const bool diverges =
      geometry.alpha > 1 && square(geometry.alpha) * spread > tuning::divergent_spread;
  const double alpha = diverges ? 1 : geometry.alpha;
  const M a = geometry.alpha / alpha * velocity.top, &r = velocity.rest;
  const auto turn = [&](const Reduced<M>& z, double weight) __attribute__((always_inline)) {
    M mixed = cross<M>(r, z.rest, -1);
    add_product(mixed, weight, a, z.top);
    return mixed;
  };
  const auto add_leave = [&](M& sum, const Reduced<M>& z) __attribute__((always_inline)) {
    add_product(sum, alpha, r, z.top);
    add_product(sum, -alpha, z.rest, a);
  };
  Reduced<M> torsion{skew(turn(gap, 4 * alpha - 1)), M(geometry.p, geometry.p)};
  add_leave(torsion.rest, gap);
  const Reduced<M> half = 0.5 * torsion + gap;
  Reduced<M> curvature{M(geometry.p, geometry.p), half.rest * cross<M>(r, r)};
  M lean = cross<M>(half.rest, r);
  if (alpha != 0.5) {
    const M b = 2 * (1 - 2 * alpha) * skew(turn(half, 2 * alpha));
    add(lean, 1, b);
    curvature.top = -2 * skew(a * b);
  }
  add_product(curvature.rest, -1, r, lean);
  scale(curvature, (1 + tuning::curvature_fit * spread +
                    tuning::soft_metric_fit * std::max(1 - alpha, 0.0) * std::min(spread, 1.0)) /
                       6);
  add(gap, 1, torsion);
  add(gap, 1, curvature);
  scale(torsion, (1 + tuning::torsion_fit * spread) / 3);
  add(torsion, 0.5, curvature);
  add(gap.top, 1, turn(torsion, 4 * alpha - 1));
  if (geometry.blocks()) {
    const M slide =
        (1 + tuning::slide_fit * std::min(spread, 1.0)) * geometry.diagonal_blocks(skew(gap.top));
    add_product(gap.top, -1, a, slide);
    add(torsion.top, -1, slide);
  }
  add_leave(gap.rest, torsion);
  return {geometry.horizontal(gap.top), std::move(gap.rest)};
}

}  // namespace core
