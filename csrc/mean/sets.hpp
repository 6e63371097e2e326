// One weighted set of frames.
#pragma once

#include "geometry/metric.hpp"

namespace core {

template <class M>
struct Set {
  List<typename M::Large> points;
  List<double> weights;
};

// Applies an estimate of the inverse Hessian of the mean's cost to a tangent `step`.
template <class M, class Tall>
Tall stretch_step(const Geometry<M>& geometry, const Tall& mean, Tall step, const M& softening) {
  const M bounded = shorten(softening, 1), along = cross<M>(mean, step) * bounded;
  step = step * plus_identity(bounded);
  add_product(step, 1, mean, std::min(geometry.alpha, 1.0) * geometry.horizontal(along) - along);
  return step;
}

}  // namespace core
