// Where a geodesic ends, in an orthonormal basis [x q].
#pragma once

#include "geometry/rotation.hpp"
#include "linalg/expm.hpp"

namespace core {

template <class M>
struct Gap {
  Reduced<M> vector;  // from the end point towards the target, in the moving frame
  double residual;
  double slide;  // how far a flag's blocks had to turn to meet the target's
};

template <class M>
Gap<M> end_gap(const Geometry<M>& geometry, const Reduced<M>& velocity, const Reduced<M>& target,
               double accuracy) {
  Reduced<M> seen = Rotation(geometry, velocity).apply(-1, target, accuracy);
  double slide = 0;
  if (geometry.twist() != 0 || geometry.blocks()) {
    M undo = geometry.twist() != 0 ? skew_expm(-geometry.twist() * velocity.top, accuracy)
                                   : identity<M>(geometry.p);
    if (geometry.blocks()) {
      const M alignment = geometry.diagonal_blocks(undo * seen.top);
      slide = norm(plus_identity(alignment, -1));
      undo = cross<M>(alignment, undo);
    }
    seen = seen * undo;
  }
  seen.top = plus_identity(std::move(seen.top), -1);
  const double residual = norm(seen);
  seen.top = skew(seen.top);
  return {std::move(seen), residual, slide};
}

}  // namespace core
