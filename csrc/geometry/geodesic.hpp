// The exponential map on n x p matrices, in the basis [x N] for the normal part N of u.
#pragma once

#include "geometry/reduced.hpp"

namespace core {

template <class M, class Tall>
Tall exp(const Geometry<M>& geometry, const Tall& x, const Tall& u) {
  const M along = cross<M>(x, u), a = geometry.horizontal(along);
  const M speed = cross<M>(u, u) - cross<M>(along, along);
  Reduced<M> end = Rotation(2 * geometry.alpha * a, speed, identity<M>(geometry.p))
                       .apply(1, Reduced<M>::origin(geometry.p), epsilon);
  if (geometry.twist() != 0) end = end * skew_expm(geometry.twist() * a, epsilon);
  Tall point = u * end.rest;
  add_product(point, 1, x, end.top - along * end.rest);
  return point;
}

}  // namespace core
