// Preconditioned shooting with Anderson acceleration.
#pragma once

#include <optional>

#include "geometry/preconditioner.hpp"
#include "linalg/secants.hpp"
#include "log/record.hpp"

namespace core {

// Gaps are only as exact as the next steps can use, unless a `fixed_accuracy` is given. A loose
// goal that is met with a residual over `rough` is followed by one more step, which the residual
// does not count.
template <class M>
Log<M> shoot(const Geometry<M>& geometry, const Reduced<M>& target, Reduced<M> velocity,
             double goal, Index limit, double fixed_accuracy = 0, double rough = infinity) {
  const double floor =
      std::max(epsilon, fixed_accuracy > 0 ? fixed_accuracy : goal / tuning::gap_margin);
  const double spread = dot(velocity, velocity) / static_cast<double>(geometry.p);
  double rate = std::min(tuning::fastest_rate, tuning::rate_fit * square(spread));
  double accuracy = fixed_accuracy > 0 ? floor
                                       : std::min(tuning::roughest_gap,
                                                  std::max(floor, tuning::rate_fit * square(rate)));
  double before = infinity, milestone = infinity;
  Secants<Reduced<M>> history(tuning::anderson_memory);
  std::optional<std::pair<Reduced<M>, Reduced<M>>> last;  // a plain step, and where it led
  for (Index iteration = 0, deadline = 0;; ++iteration) {
    Job::poll();
    Gap<M> gap = end_gap(geometry, velocity, target, accuracy);
    if (gap.residual < tuning::gap_margin / 2 * accuracy && accuracy > floor)
      gap = end_gap(geometry, velocity, target, accuracy = floor);
    gap.residual += accuracy;
    if (gap.residual < milestone)
      milestone = gap.residual / 2, deadline = iteration + tuning::patience;
    if (!(gap.residual > goal) || iteration >= std::min(limit, deadline) ||
        !(dot(velocity, velocity) <
          square(tuning::largest_angle) * static_cast<double>(geometry.p))) {
      Log<M> log = record(geometry, velocity, gap, iteration);
      if (rough < gap.residual && gap.residual <= goal)
        add(log.velocity, 1, approximate_inverse(geometry, velocity, std::move(gap.vector)));
      return log;
    }
    if (iteration) rate = gap.residual / before;
    before = gap.residual;
    accuracy = std::max(
        floor, std::min(accuracy, gap.residual * square(std::min(rate, tuning::fastest_rate))));
    Reduced<M> step = approximate_inverse(geometry, velocity, std::move(gap.vector));
    if (rate > tuning::slow_rate || last) {
      Reduced<M> image = velocity + step;
      if (last) history.remember(image - last->second, step - last->first);
      last.emplace(step, image);
      history.remove(image, step);
      step = std::move(image) - velocity;
    }
    add(velocity, 1, shorten(std::move(step), tuning::longest_step));
  }
}

}  // namespace core
