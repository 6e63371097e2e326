// The chordal mean of one set, and the Hessian of its cost.
#pragma once

#include "derivatives/hessian.hpp"
#include "linalg/lbfgs.hpp"
#include "mean/start.hpp"

namespace core {

template <class M>
class ChordalCost {
 public:
  using Tall = typename M::Large;
  struct State {
    Tall mean, gradient;
    double cost, noise, slope;
    bool finished;
  };
  ChordalCost(const Geometry<M>& geometry, const Plan& plan, const Set<M>& set)
      : geometry_(geometry), plan_(plan), set_(set) {}

  State evaluate(Tall mean) const {
    Tall pull = chordal_pull(geometry_, set_, mean);
    const double cost = -dot(mean, pull);
    Tall gradient = -1 * geometry_.project(mean, std::move(pull));
    const double slope = norm(gradient);
    const double noise =
        std::max(tuning::cost_roundings * epsilon, plan_.tolerance / tuning::cost_margin) *
        (std::abs(cost) + static_cast<double>(geometry_.p));
    return {std::move(mean), std::move(gradient), cost, noise, slope, slope <= plan_.goal};
  }

  Tall precondition(const State& state, const Tall& gradient) const {
    return geometry_.project(state.mean, gradient);
  }

  State advance(const State& state, Tall& step) const {
    step = geometry_.project(state.mean, shorten(std::move(step), tuning::longest_step));
    return evaluate(cholesky_orthonormalise<M>(state.mean + step));
  }

 private:
  const Geometry<M>& geometry_;
  const Plan& plan_;
  const Set<M>& set_;
};

template <class M>
auto solve_chordal_mean(const Geometry<M>& geometry, const Plan& plan, const Starts<M>& starts,
                        const Set<M>& set) {
  for (const auto& x : set.points)
    if (!geometry.k && !geometry.blocks() && reverses(cross<M>(set.points[set.anchor], x)))
      throw Declined();
  const ChordalCost cost(geometry, plan, set);
  // For frames the rough mean is exact.
  auto start = geometry.blocks() ? starts.nudged_chordal_mean(set) : starts.rough_chordal_mean(set);
  return descend(cost, cost.evaluate(std::move(start)), plan.max_mean_iterations);
}

// The pull is constant for frames, and linear in the mean for flags. So Hess v is the tangent part
// of v sym(mean^H pull(mean)), less pull(v) for flags.
template <class M>
class ChordalHessian final : public Hessian<M> {
 public:
  using Tall = typename M::Large;
  using Step = typename Hessian<M>::Step;
  ChordalHessian(const Geometry<M>& geometry, const Plan& plan, const Set<M>& set, const Tall& mean)
      : Hessian<M>(geometry, plan, set, mean, plan.derivative_limit / plan.rounding),
        along_(sym(cross<M>(mean, chordal_pull(geometry, set, mean)))) {}

  std::pair<Tall, double> gradients(const Step& solution, size_t i) const override {
    const Tall &x = set_.points[i], &v = solution.v;
    if (!geometry_.blocks()) return {set_.weights[i] * geometry_.project(x, v), dot(x, v)};
    const M on_mean = geometry_.diagonal_blocks(cross<M>(mean_, x));
    const M on_v = geometry_.diagonal_blocks(cross<M>(v, x));
    return {set_.weights[i] * geometry_.project(x, combine(v, on_mean, mean_, on_v)),
            dot(on_mean, on_v)};
  }

 private:
  using Hessian<M>::geometry_, Hessian<M>::set_, Hessian<M>::mean_;

  Tall product(Step& step, double) const override {
    Tall image = step.v * along_;
    if (geometry_.blocks()) add(image, -1, chordal_pull(geometry_, set_, step.v));
    return image;
  }

  M along_;
};

}  // namespace core
