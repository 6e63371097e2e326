// The cost that the descent to one set's Frechet mean lowers.
#pragma once

#include "geometry/geodesic.hpp"
#include "log/stages.hpp"
#include "mean/sets.hpp"

namespace core {

template <class M>
struct MeanState {
  using Tall = typename M::Large;
  Tall mean, gradient;
  List<Reduced<M>> coefficients{}, offsets{};
  double cost = 0, noise = 0, slope = 0, log_residual = 0;
  bool finished = false, doubtful = false;
};

template <class M>
class Cost {
 public:
  using Tall = typename M::Large;
  Cost(const Geometry<M>& geometry, const Plan& plan, const Set<M>& set)
      : geometry_(geometry), plan_(plan), set_(set) {}

  // Given the `last` state, each log stays on its branch. Logs are solved only to the `accuracy`.
  MeanState<M> evaluate(Tall mean, const MeanState<M>* last, double accuracy) const {
    MeanState<M> state{std::move(mean), Tall(geometry_.n, geometry_.p)};
    Tall direction = state.gradient;
    M along(geometry_.p, geometry_.p);
    state.offsets.reserve(set_.points.size());
    state.coefficients.reserve(set_.points.size());
    for (size_t i = 0; i < set_.points.size(); ++i) {
      Pair<M> pair(geometry_, plan_, state.mean, set_.points[i]);
      const Reduced<M> estimate = plan_.closed_form ? pair.coefficients : pair.estimate();
      if (last && !plan_.closed_form)
        pair.follow(estimate + last->offsets[i], std::max(accuracy / 2, plan_.goal), true);
      if (pair.log.residual <= std::max(accuracy, plan_.tolerance))
        state.doubtful = state.doubtful || pair.is_doubtful();
      else
        pair.solve(last ? 0 : accuracy);
      add(along, set_.weights[i], pair.add_tangent_off_base(direction, set_.weights[i]));
      state.cost += set_.weights[i] * pair.log.length2 / 2;
      state.noise +=
          set_.weights[i] * tuning::basis_noise * std::min(plan_.tolerance, pair.basis_error());
      if (!(pair.log.residual <= state.log_residual))
        state.log_residual = std::isnan(pair.log.residual) ? infinity : pair.log.residual;
      state.offsets.push_back(pair.coefficients - estimate);
      state.coefficients.push_back(std::move(pair.coefficients));
    }
    add_product(direction, 1, state.mean, along);
    state.gradient = -1 * geometry_.project(state.mean, direction, geometry_.alpha);
    state.slope = std::sqrt(std::abs(dot(state.gradient, direction)));
    // A log that missed says nothing of the cost, and no further step would mend it.
    const bool missed = state.log_residual > std::max(accuracy, plan_.tolerance);
    if (missed) state.cost = infinity;
    state.finished = missed || (state.slope <= plan_.goal && state.log_residual <= plan_.tolerance);
    state.noise +=
        std::max({tuning::cost_roundings * epsilon, plan_.tolerance / tuning::cost_margin,
                  square(accuracy) / tuning::basis_noise}) *
            (state.cost + static_cast<double>(geometry_.p)) +
        tuning::residual_noise * square(state.log_residual);
    return state;
  }

  Tall precondition(const MeanState<M>& state, const Tall& gradient) const {
    return geometry_.project(state.mean, gradient, 1 / geometry_.alpha);
  }

  MeanState<M> advance(const MeanState<M>& state, Tall& step) const {
    step = shorten(std::move(step), tuning::longest_step);
    // Logs that err by more than the next slope would teach L-BFGS a false curvature.
    const double rate = last_slope_ > 0 ? state.slope / last_slope_ : infinity;
    last_slope_ = state.slope;
    return evaluate(
        exp(geometry_, state.mean, step), &state,
        std::min(std::min(tuning::log_accuracy, rate) * state.slope, tuning::loosest_log));
  }

 private:
  const Geometry<M>& geometry_;
  const Plan& plan_;
  const Set<M>& set_;
  mutable double last_slope_ = 0;
};

}  // namespace core
