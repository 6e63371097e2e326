// Solvers that follow a start to the nearest geodesic, and when to doubt that it is shortest.
#pragma once

#include <optional>

#include "jacobian.hpp"

namespace core {

// Thrown for input that is left to the torch path.
struct Declined : std::exception {};

// As in solvers/policy.py.
enum class Solver : std::uint8_t { closed_form, shooting, search };

// The thresholds of geometry/cut_locus.py.
struct Doubt {
  double radius, harmless, angle, conjugate, generator;
};

// Everything that Python decides for a call.
struct Plan {
  double alpha;
  std::vector<Index> blocks;
  bool closed_form;
  double tolerance, goal, search_goal, derivative_goal, derivative_limit, rounding;
  Index max_iterations, restarts, starts, class_budget, max_mean_iterations;
  Doubt doubt, frame_doubt;
};

template <class M>
struct Log {
  Reduced<M> velocity;
  double length2 = infinity, residual = infinity, slide = 0;
  Index iterations = 0;
  Solver solver = Solver::shooting;

  double length2_to_beat(double tolerance) const {
    return residual <= tolerance ? length2 : infinity;
  }
};

template <class M>
Log<M> record(const Geometry<M>& geometry, Reduced<M> velocity, const Gap<M>& gap,
              Index iterations) {
  // The first variation of length across the gap makes the error quadratic in the residual.
  const double length2 = geometry.inner(velocity, velocity) +
                         (gap.residual < 0.01 ? 2 * geometry.inner(velocity, gap.vector) : 0);
  return {std::move(velocity), std::max(length2, 0.0), gap.residual, gap.slide, iterations};
}

// Preconditioned shooting with Anderson acceleration. Gaps are only as exact as the next steps
// can use, unless a `fixed_accuracy` is given. A loose goal that is met with a residual over
// `rough` is followed by one more step, which the residual does not count.
template <class M>
Log<M> shoot(const Geometry<M>& geometry, const Reduced<M>& target, Reduced<M> velocity,
             double goal, Index limit, double fixed_accuracy = 0, double rough = infinity) {
  const double floor = std::max(epsilon, fixed_accuracy > 0 ? fixed_accuracy : goal / 20);
  const double spread = dot(velocity, velocity) / static_cast<double>(geometry.p);
  double accuracy = fixed_accuracy > 0
                        ? floor
                        : std::clamp(1e-3 * square(square(spread)), std::min(floor, 1e-4), 1e-4);
  double before = infinity, milestone = infinity;
  Secants<Reduced<M>> history(8);
  std::optional<std::pair<Reduced<M>, Reduced<M>>>
      last;  // the previous plain step, and where it led
  for (Index iteration = 0, deadline = 0;; ++iteration) {
    Job::poll();
    Gap<M> gap = end_gap(geometry, velocity, target, accuracy);
    if (gap.residual < 10 * accuracy && accuracy > floor)
      gap = end_gap(geometry, velocity, target, accuracy = floor);
    gap.residual += accuracy;
    if (gap.residual < milestone) milestone = gap.residual / 2, deadline = iteration + 10;
    if (!(gap.residual > goal) || iteration >= std::min(limit, deadline) ||
        !(dot(velocity, velocity) < square(largest_angle) * static_cast<double>(geometry.p))) {
      Log<M> log = record(geometry, velocity, gap, iteration);
      if (rough < gap.residual && gap.residual <= goal)
        add(log.velocity, 1, approximate_inverse(geometry, velocity, std::move(gap.vector)));
      return log;
    }
    const double rate = iteration ? gap.residual / before : std::min(0.03, 0.1 * square(spread));
    before = gap.residual;
    accuracy = std::max(floor, std::min(accuracy, gap.residual * square(std::min(rate, 0.03))));
    Reduced<M> step = approximate_inverse(geometry, velocity, std::move(gap.vector));
    // Anderson's bookkeeping pays only where plain steps gain little.
    if (rate > 0.04 || last) {
      Reduced<M> image = velocity + step;
      if (last) history.remember(image - last->second, step - last->first);
      last.emplace(step, image);
      history.remove(image, step);
      step = std::move(image) - velocity;
    }
    add(velocity, 1, shorten(std::move(step), 1));
  }
}

// For close starts that are too ill-conditioned to shoot. The residual may rise for a few steps.
template <class M>
Log<M> newton(const Geometry<M>& geometry, const Reduced<M>& target, Reduced<M> velocity,
              double goal, Index limit) {
  Log<M> best{velocity};
  for (Index iteration = 0, deadline = 10;; ++iteration) {
    const Gap<M> gap = end_gap(geometry, velocity, target, epsilon);
    if (gap.residual < 0.7 * best.residual) deadline = iteration + 10;
    if (gap.residual < best.residual) best = record(geometry, velocity, gap, 0);
    best.iterations = iteration;
    if (!(gap.residual > goal) || iteration >= std::min({limit, deadline, Index{30}})) return best;
    const double forcing =
        std::clamp(std::max(gap.residual, 0.1 * goal / gap.residual), 1e-5, 0.02);
    add(velocity, 1,
        shorten(Jacobian(geometry, velocity, 1e-8).solve(gap.vector, forcing, 150).first, 0.4));
  }
}

template <class M>
bool may_be_past_cut(const Geometry<M>& geometry, const Doubt& doubt, const Reduced<M>& velocity) {
  if (norm(velocity) < doubt.harmless || geometry.inner(velocity, velocity) < square(doubt.radius))
    return false;
  if (!eigenvalues_below(cross(velocity, velocity), square(doubt.angle))) return true;
  const M speed = cross<M>(velocity.rest, velocity.rest);
  if (doubt.generator < infinity) {
    // The Schur complement of g^2 - X^H X in its normal part, for |R| < g.
    const M a = 2 * geometry.alpha * velocity.top,
            g2 = plus_identity(-1 * speed, square(doubt.generator));
    const M leaning = Cholesky(g2).inverse_adjoint * a;
    if (!eigenvalues_below(speed + square(doubt.generator) * cross<M>(leaning, leaning),
                           square(doubt.generator)))
      return true;
  }
  if (doubt.conjugate >= doubt.angle || eigenvalues_below(speed, square(doubt.conjugate)))
    return false;
  List<double> angles = Svd<M>(velocity.rest).values;
  angles.push_back(0);
  std::sort(angles.rbegin(), angles.rend());
  return M::is_complex || angles[0] + angles[1] > 2 * doubt.conjugate;
}

}  // namespace core
