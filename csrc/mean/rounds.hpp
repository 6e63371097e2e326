// The order of a mean's stages.
#pragma once

#include "linalg/lbfgs.hpp"
#include "mean/descent.hpp"
#include "mean/start.hpp"

namespace core {

// Whether the cost curves down towards a row that no member uses, where its Hessian is
// sum_i w_i sym(M_i C_i). The first nudge has not tried those.
template <class M>
bool falls_outside(const Plan& plan, const Set<M>& set, const MeanState<M>& state) {
  const auto& mean = state.mean;
  bool has_unused = false;
  for (Index row = 0; row < mean.rows() && !has_unused; ++row)
    has_unused = std::real(row_dot(mean, row, row)) == 0;
  if (!has_unused) return false;
  M hessian(mean.cols(), mean.cols());
  for (size_t i = 0; i < set.points.size(); ++i)
    add_product(hessian, set.weights[i], cross<M>(mean, set.points[i]), state.coefficients[i].rest);
  return !eigenvalues_below(-1 * sym(hessian), std::sqrt(plan.rounding));
}

// Descends from `first_mean`, and again while a search or a nudge then lowers the cost.
template <class M>
MeanState<M> solve_mean(const Geometry<M>& geometry, const Plan& plan, const Starts<M>& starts,
                        const Set<M>& set) {
  const auto descend_from = [&](typename M::Large start) {
    const Cost cost(geometry, plan, set);
    MeanState<M> end = descend(cost, cost.evaluate(std::move(start), nullptr, tuning::loosest_log),
                               plan.max_mean_iterations);
    if (!(end.cost < infinity)) throw Declined();
    return end;
  };
  MeanState<M> held = descend_from(starts.first_mean(plan, set));
  for (int round = 0; round < tuning::mean_rounds; ++round) {
    const bool is_saddle = falls_outside(plan, set, held);
    if (!is_saddle && !held.doubtful) break;
    MeanState<M> again =
        descend_from(is_saddle ? exp(geometry, held.mean, nudge(geometry)) : held.mean);
    if (!(again.cost < held.cost - held.noise)) break;
    held = std::move(again);
  }
  return held;
}

}  // namespace core
