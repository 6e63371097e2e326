// Monotone L-BFGS descent.
#pragma once

#include "linalg/matrices.hpp"
#include "linalg/threads.hpp"

namespace core {

// A state has a cost, a gradient, noise and finished.
template <class Problem, class State>
State descend(const Problem& problem, State state, Index limit) {
  using V = decltype(state.gradient);
  struct Pair {
    V step, change;
    double weight, share;
  };
  List<Pair> pairs;
  pairs.reserve(tuning::lbfgs_memory);
  double length = 1, step_scale = 1;
  for (Index iteration = 0; iteration < limit && !state.finished && length > tuning::smallest_step;
       ++iteration) {
    Job::poll();
    V step = -1 * state.gradient;
    for (auto pair = pairs.rbegin(); pair != pairs.rend(); ++pair) {
      pair->share = pair->weight * dot(pair->step, step);
      add(step, -pair->share, pair->change);
    }
    step = step_scale * problem.precondition(state, step);
    for (const Pair& pair : pairs)
      add(step, pair.share - pair.weight * dot(pair.change, step), pair.step);
    scale(step, length);
    State trial = problem.advance(state, step);
    if (!(trial.cost <= state.cost + state.noise)) {
      if (length < tuning::step_shrink) pairs.clear();
      length *= tuning::step_shrink;
      continue;
    }
    V change = trial.gradient - state.gradient;
    if (const double curvature = dot(step, change); curvature > 0) {
      step_scale *= std::clamp(-dot(step, state.gradient) / curvature, 1 / tuning::scale_change,
                               tuning::scale_change);
      step_scale = std::clamp(step_scale, 1 / tuning::largest_scale, tuning::largest_scale);
      if (pairs.size() == tuning::lbfgs_memory) pairs.erase(pairs.begin());
      pairs.push_back({std::move(step), std::move(change), 1 / curvature, 0});
    }
    state = std::move(trial);
    length = 1;
  }
  return state;
}

}  // namespace core
