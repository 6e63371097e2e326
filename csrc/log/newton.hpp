// Newton's method, for starts that are close but too ill-conditioned for shooting.
#pragma once

#include "geometry/jacobian.hpp"
#include "log/record.hpp"

namespace core {

template <class M>
Log<M> newton(const Geometry<M>& geometry, const Reduced<M>& target, Reduced<M> velocity,
              double goal, Index limit) {
  Log<M> best{velocity};
  Reduced<M> last_step = 0 * velocity, last_gap = last_step;  // on the valley's floor
  for (Index iteration = 0, deadline = tuning::patience;; ++iteration) {
    const Gap<M> gap = end_gap(geometry, velocity, target, epsilon);
    if (gap.residual < tuning::rough) deadline = iteration + tuning::patience;
    if (gap.residual < best.residual) best = record(geometry, velocity, gap, 0);
    best.iterations = iteration;
    if (!(gap.residual > goal) || iteration >= std::min(limit, deadline)) return best;
    const double forcing =
        std::clamp(std::max(gap.residual, goal / gap.residual / tuning::jacobian_margin),
                   tuning::tightest_forcing, tuning::loosest_forcing);
    const Jacobian jacobian(geometry, velocity, tuning::newton_accuracy);
    auto [step, left] = jacobian.solve(gap.vector, forcing, tuning::ill_conditioned);
    if (left > tuning::valley_floor) {
      step = jacobian.solve(gap.vector, forcing).first;
      if (dot(step, last_step) < 0 && dot(gap.vector, last_gap) > 0)
        scale(step, -tuning::newton_step / norm(step));
      last_step = step, last_gap = gap.vector;
    }
    add(velocity, 1, shorten(std::move(step), tuning::newton_step));
  }
}

}  // namespace core
