// Newton's method, for starts that are close but too ill-conditioned for shooting.
#pragma once

#include "geometry/jacobian.hpp"
#include "log/record.hpp"

namespace core {

template <class M>
Log<M> newton(const Geometry<M>& geometry, const Reduced<M>& target, Reduced<M> velocity,
              double goal, Index limit) {
  Log<M> best{velocity};
  for (Index iteration = 0, deadline = tuning::patience;; ++iteration) {
    const Gap<M> gap = end_gap(geometry, velocity, target, epsilon);
    if (gap.residual < tuning::newton_progress * best.residual)
      deadline = iteration + tuning::patience;
    if (gap.residual < best.residual) best = record(geometry, velocity, gap, 0);
    best.iterations = iteration;
    if (!(gap.residual > goal) ||
        iteration >= std::min({limit, deadline, tuning::newton_iterations}))
      return best;
    const double forcing =
        std::clamp(std::max(gap.residual, goal / gap.residual / tuning::jacobian_margin),
                   tuning::tightest_forcing, tuning::loosest_forcing);
    const Jacobian jacobian(geometry, velocity, tuning::newton_accuracy);
    add(velocity, 1, shorten(jacobian.solve(gap.vector, forcing).first, tuning::newton_step));
  }
}

}  // namespace core
