// A tangent u in a basis [x q] that holds it.
#pragma once

#include "geometry/metric.hpp"
#include "linalg/polar.hpp"

namespace core {

template <class M>
struct Tangent {
  using Tall = typename M::Large;
  const Tall& x;
  Tall q;
  Reduced<M> velocity;

  Tangent(const Geometry<M>& geometry, const Tall& base, Tall u) : x(base) {
    const M along = cross<M>(x, u);
    add_product(u, -1, x, along);
    if (geometry.n > 2 * geometry.p) {
      // The ridge shortens q where u vanishes; it then stands for a basis of a larger space.
      const M gram = cross<M>(u, u);
      if (Cholesky factor(
              plus_identity(gram, tuning::noise_roundings * epsilon * (norm(gram) + epsilon)));
          factor.is_definite) {
        q = u * adjoint(factor.inverse_adjoint);
        velocity = {geometry.horizontal(along), std::move(factor.upper)};
        return;
      }
    }
    q = complement(x, u);
    velocity = {geometry.horizontal(along), cross<M>(q, u)};
  }
  Reduced<M> coordinates(const Tall& b) const { return {cross<M>(x, b), cross<M>(q, b)}; }
  // [x q] inside + (the part of b outside the basis) outside.
  Tall lift(Reduced<M> inside, const Tall& b, const Reduced<M>& b_coordinates,
            const M& outside) const {
    add_product(inside, -1, b_coordinates, outside);
    Tall result = combine(b, outside, x, inside.top);
    add_product(result, 1, q, inside.rest);
    return result;
  }
};

}  // namespace core
