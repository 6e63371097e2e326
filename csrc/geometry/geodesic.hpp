// The exponential map on n x p matrices, in the basis [x N] for the normal part N of u.
#pragma once

#include "geometry/reduced.hpp"

namespace core {

template <class M, class Tall>
Tall exp(const Geometry<M>& geometry, Tall x, const Tall& u, double accuracy = epsilon) {
  const M along = cross<M>(x, u), a = geometry.horizontal(along);
  if (x.rows() == geometry.p) return x + x * plus_identity(skew_expm(a, accuracy), -1);
  const Rotation rotation(2 * geometry.alpha * a, cross<M>(u, u) - cross<M>(along, along),
                          identity<M>(geometry.p));
  Reduced<M> end = rotation.apply(1, Reduced<M>::origin(geometry.p), accuracy);
  if (geometry.twist() != 0) end = end * skew_expm(geometry.twist() * a, accuracy);
  // With x added last, rounding is relative to the step.
  const Tall change = combine(u, end.rest, x, plus_identity(end.top - along * end.rest, -1));
  return std::move(x) + change;
}

}  // namespace core
