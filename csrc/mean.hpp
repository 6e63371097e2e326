// The descent to one set's Frechet mean, and its derivative, as in solvers/mean/descent.py and
// solvers/derivatives/hessian.py.
#pragma once

#include "derivative.hpp"
#include "pair.hpp"

namespace core {

constexpr double loosest_log = 3e-3;

template <class M>
struct MeanState {
  using Tall = typename M::Large;
  Tall mean, gradient;
  M softening;
  List<Reduced<M>> coefficients{}, offsets{};
  double cost = 0, noise = 0, slope = 0, log_residual = 0;
  bool finished = false, doubtful = false;
};

template <class M>
class Mean {
 public:
  using Tall = typename M::Large;
  Mean(const Geometry<M>& geometry, const Plan& plan, List<Tall> points, List<double> weights)
      : geometry_(geometry),
        plan_(plan),
        points_(std::move(points)),
        weights_(std::move(weights)) {}

  // Given the `last` state, each log stays on its branch. Logs are solved only to the `accuracy`.
  MeanState<M> evaluate(Tall mean, const MeanState<M>* last, double accuracy) const {
    MeanState<M> state{std::move(mean), Tall(geometry_.n, geometry_.p), identity<M>(geometry_.p)};
    Tall direction = state.gradient;
    M along(geometry_.p, geometry_.p);
    state.offsets.reserve(points_.size());
    state.coefficients.reserve(points_.size());
    for (size_t i = 0; i < points_.size(); ++i) {
      Pair<M> pair(geometry_, plan_, state.mean, points_[i]);
      const Reduced<M> estimate = pair.estimate();
      if (last) pair.follow(estimate + last->offsets[i], std::max(accuracy / 2, plan_.goal), true);
      if (pair.log.residual <= std::max(accuracy, plan_.tolerance))
        state.doubtful = state.doubtful || pair.is_doubtful();
      else
        pair.solve(last ? 0 : accuracy);
      add(along, weights_[i], pair.add_tangent_off_base(direction, weights_[i]));
      add(state.softening, weights_[i], sym(pair.along()));
      state.cost += weights_[i] * pair.log.length2 / 2;
      state.noise += weights_[i] * 8 * std::min(plan_.tolerance, pair.basis_error());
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
    state.noise += std::max({16 * epsilon, plan_.tolerance / 300, square(accuracy) / 8}) *
                       (state.cost + static_cast<double>(geometry_.p)) +
                   30 * square(state.log_residual);
    return state;
  }

  Tall precondition(const MeanState<M>& state, const Tall& gradient) const {
    return stretch(state.mean, geometry_.project(state.mean, gradient, 1 / geometry_.alpha),
                   state.softening);
  }

  MeanState<M> advance(const MeanState<M>& state, Tall& step) const {
    step = shorten(std::move(step), 1);
    return evaluate(Geodesic(geometry_, state.mean, step).point(), &state,
                    std::min(0.1 * state.slope, loosest_log));
  }

  // Calls `emit` with each member's gradient in its point, as a matrix and its factor, and in its
  // weight. Returns the residual.
  template <class Coefficients, class Emit>
  double pull_back(const Tall& mean, Coefficients coefficients, const Tall& cotangent,
                   Emit emit) const {
    List<Pullback<M>> geodesics;
    geodesics.reserve(points_.size());
    M softening(geometry_.p, geometry_.p);
    for (size_t i = 0; i < points_.size(); ++i) {
      Pair<M> pair(geometry_, plan_, mean, points_[i]);
      pair.coefficients = coefficients(i);
      const M& r = geodesics.emplace_back(geometry_, plan_, mean, pair.tangent()).velocity.rest;
      add(softening, weights_[i] / 3, cross<M>(r, r));
    }
    double worst = 0;
    // The terms of the Hessian that are linear in the logs cancel at a mean.
    const auto transposed_hessian = [&](Step& step, double allowed_error) {
      const M top = cross<M>(mean, step.v);
      Tall sum = 0 * step.v;
      Reduced<M> shared = 0 * Reduced<M>::origin(geometry_.p);  // the factors of the mean and of v
      for (size_t i = 0; i < points_.size(); ++i) {
        const Reduced<M> coordinates{top, cross<M>(geodesics[i].q, step.v)};
        auto [inside, residual] = geodesics[i].solve(coordinates, std::min(allowed_error, 0.01));
        worst = std::max(worst, residual);
        auto [within, beyond] =
            geodesics[i].end_gradient(step.images.emplace_back(std::move(inside)));
        add_product(within, -1, coordinates, beyond);
        add_product(sum, weights_[i], geodesics[i].q, within.rest);
        add(shared, weights_[i], {std::move(within.top), std::move(beyond)});
      }
      add_product(sum, 1, mean, shared.top);
      add_product(sum, 1, step.v, shared.rest);
      return Step{geometry_.project(mean, std::move(sum))};
    };
    // Twice, since the tangent part of a cotangent may be no more than its rounding.
    const Tall b = geometry_.project(mean, geometry_.project(mean, cotangent));
    if (!(norm(b) > 100 * epsilon * norm(cotangent))) return 0;
    const auto solved = solve_linear(
        Step{b}, plan_.derivative_goal, 200, transposed_hessian, [&](const Step& step) {
          return Step{stretch(mean, geometry_.project(mean, step.v), softening)};
        });
    const auto& [solution, images] = solved.first;
    const M top = cross<M>(mean, solution);
    for (size_t i = 0; i < images.size(); ++i) {
      const Reduced<M> coordinates{top, cross<M>(geodesics[i].q, solution)};
      emit(i, geodesics[i].target_gradient(images[i], solution, coordinates, points_[i]),
           weights_[i], dot(geodesics[i].velocity, coordinates));
    }
    if (images.empty()) return infinity;
    return std::max(
        {worst, solved.second,
         std::max(plan_.rounding, plan_.derivative_goal / 1000) * norm(solution) / norm(b)});
  }

 private:
  // A vector of the Hessian's solve. The members' images of it, once known, share in its sums.
  struct Step {
    Tall v;
    Nodes<M> images{};

    friend double dot(const Step& a, const Step& b) { return dot(a.v, b.v); }
    friend void add(Step& a, double factor, const Step& b) {
      add(a.v, factor, b.v);
      if (a.images.empty())
        a.images = factor * b.images;
      else
        add(a.images, factor, b.images);
    }
    friend void scale(Step& a, double factor) {
      scale(a.v, factor);
      scale(a.images, factor);
    }
  };

  // As `stretch_step` in solvers/mean/sets.py.
  Tall stretch(const Tall& mean, Tall step, const M& softening) const {
    const M bounded = shorten(softening, 1), along = cross<M>(mean, step) * bounded;
    step = step * plus_identity(bounded);
    add_product(step, 1, mean,
                std::min(geometry_.alpha, 1.0) * geometry_.horizontal(along) - along);
    return step;
  }

  const Geometry<M>& geometry_;
  const Plan& plan_;
  List<Tall> points_;
  List<double> weights_;
};

}  // namespace core
