// The operations on sets, with the inputs and the results of their references in solvers/.
#pragma once

#include "binding/define.hpp"
#include "binding/loading.hpp"
#include "derivatives/hessian.hpp"
#include "mean/descent.hpp"
#include "mean/sets.hpp"

namespace core {

// The first two inputs: points `(sets, N, n, p)`, and weights `(sets, N)`.
struct Sets {
  explicit Sets(const Call& call)
      : points(call.input(0)),
        shape{call.shape.at(0)},
        members(call.shape.at(1)),
        weights(call.inputs.at(1)) {
    require(call.shape.size() == 2 && weights.size() == Call::count(call.shape),
            "The core was given the wrong number of weights.");
  }
  template <class M>
  Set<M> load(Index index, bool are_frames) const {
    Set<M> set;
    for (Index item = index * members; item < (index + 1) * members; ++item) {
      set.points.push_back(are_frames ? points.load<typename M::Large>(item)
                                      : load_frame<M>(points, item));
      set.weights.push_back(weights.data()[item]);
    }
    return set;
  }
  Batch points;
  Shape shape;
  Index members;
  py::array_t<double, py::array::c_style | py::array::forcecast> weights;
};

template <class M>
void means(Call& call, const Geometry<M>& geometry) {
  const Plan& plan = call.plan;
  const Sets sets(call);
  const Batch starts(call.inputs.at(2), sets.shape, call.n, call.p);
  const Batch ends = call.matrices(sets.shape, call.n);
  const Batch coefficients = call.matrices(call.shape, 2 * call.p);
  const Numbers costs = call.reals(sets.shape), noises = call.reals(sets.shape);
  const Numbers residuals = call.reals(sets.shape), doubts = call.numbers<bool>(sets.shape);
  call.run(sets.shape, [&](Index set) {
    const Cost cost(geometry, plan, sets.load<M>(set, false));
    auto state = cost.evaluate(load_frame<M>(starts, set), nullptr, tuning::loosest_log);
    state = descend(cost, std::move(state), plan.max_mean_iterations);
    if (!(state.cost < infinity)) throw Declined();
    ends.store(set, state.mean);
    for (Index i = 0; i < sets.members; ++i)
      store_coefficients(coefficients, set * sets.members + i, state.coefficients[i]);
    costs.store(set, plan.scale * state.cost);
    noises.store(set, plan.scale * state.noise);
    residuals.store(set, std::max(std::sqrt(plan.scale) * state.slope, state.log_residual));
    doubts.store(set, state.doubtful);
  });
}

template <class M>
void mean_gradients(Call& call, const Geometry<M>& geometry) {
  const Sets sets(call);
  const Batch coefficients(call.inputs.at(2), call.shape, 2 * call.p, call.p);
  const Batch ends(call.inputs.at(3), sets.shape, call.n, call.p),
      bs(call.inputs.at(4), sets.shape, call.n, call.p);
  const Numbers residuals = call.reals(sets.shape), at_weights = call.reals(call.shape);
  const Batch at_points = call.matrices(call.shape, call.n);
  call.run(sets.shape, [&](Index index) {
    const Set<M> set = sets.load<M>(index, true);
    const auto mean = load_frame<M>(ends, index);
    const auto [b, size] = load_vector<M>(bs, index);
    const Index first = index * sets.members;
    const InverseHessian hessian(geometry, call.plan, set, mean, [&](Index i) {
      return load_coefficients<M>(coefficients, first + i, call.p);
    });
    const auto solution = hessian.solve_transposed(b);
    residuals.store(index, 0);
    for (Index i = 0; i < sets.members; ++i) {
      auto [at_point, at_weight] = hessian.gradients(solution, i);
      at_points.store(first + i, size * std::move(at_point));
      at_weights.store(first + i, size * at_weight);
    }
  });
}

inline void define_mean_operations(py::module_& module) {
  define(module, "means", bind(means, means, true));
  define(module, "mean_gradients", bind(mean_gradients, mean_gradients, true));
}

}  // namespace core
