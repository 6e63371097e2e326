// The exponential map on n x p matrices, in the basis [x N] for the normal part N of u.
#pragma once

#include "geometry/reduced.hpp"

namespace core {

// The factors of x and of u in Exp_x(u), from x^H u and u^H u.
template <class M>
Reduced<M> end_factors(const Geometry<M>& geometry, const M& along, const M& speed) {
  const M a = geometry.horizontal(along);
  const Rotation rotation(2 * geometry.alpha * a, speed - cross<M>(along, along),
                          identity<M>(geometry.p));
  Reduced<M> end = rotation.apply(1, Reduced<M>::origin(geometry.p), epsilon);
  if (geometry.twist() != 0) end = end * skew_expm(geometry.twist() * a, epsilon);
  add_product(end.top, -1, along, end.rest);
  return end;
}

template <class M, class Tall>
Tall exp(const Geometry<M>& geometry, const Tall& x, const Tall& u) {
  const Reduced<M> end = end_factors(geometry, cross<M>(x, u), cross<M>(u, u));
  Tall point = u * end.rest;
  add_product(point, 1, x, end.top);
  return point;
}

}  // namespace core
