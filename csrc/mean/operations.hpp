// The operations on sets, with the inputs and the results of their references in autograd/maps/.
#pragma once

#include "binding/define.hpp"
#include "mean/chordal.hpp"
#include "mean/loading.hpp"
#include "mean/rounds.hpp"

namespace core {

template <class M>
void means(Call& call, const Geometry<M>& geometry) {
  const Plan& plan = call.plan;
  const Sets sets(call);
  const Starts<M> starts(geometry);
  const Numbers residuals = call.reals(sets.shape);
  const Batch ends = call.matrices(sets.shape, call.n);
  const Batch coefficients = call.matrices(call.shape, 2 * call.p);
  call.run(sets.shape, [&](Index index) {
    const LoadedSet<M> set = sets.load<M>(index, false);
    MeanState<M> state = solve_mean(geometry, plan, starts, set);
    if (geometry.blocks()) {
      const M turn = alignment(geometry, state.mean, set.points[set.anchor]);
      state.mean = state.mean * turn;
      for (Reduced<M>& log : state.coefficients)
        log = {cross<M>(turn, log.top * turn), log.rest * turn};
    }
    residuals.store(index, std::max(std::sqrt(plan.scale) * state.slope, state.log_residual));
    ends.store(index, state.mean);
    for (size_t i = 0; i < set.items.size(); ++i)
      store_coefficients(coefficients, set.items[i], state.coefficients[i]);
    // Torch puts the anchor in the place of a masked member.
    sets.each_masked(index, [&](Index item) {
      store_coefficients(coefficients, item, state.coefficients[set.anchor]);
    });
  });
}

template <class M>
void chordal_means(Call& call, const Geometry<M>& geometry) {
  const Sets sets(call);
  const Starts<M> starts(geometry);
  const Numbers residuals = call.reals(sets.shape);
  const Batch ends = call.matrices(sets.shape, call.n);
  call.run(sets.shape, [&](Index index) {
    const LoadedSet<M> set = sets.load<M>(index, false);
    auto state = solve_chordal_mean(geometry, call.plan, starts, set);
    if (geometry.blocks())
      state.mean = state.mean * alignment(geometry, state.mean, set.points[set.anchor]);
    residuals.store(index, state.slope);
    ends.store(index, state.mean);
  });
}

// After the sets, the inputs are the means, their cotangents, and the coefficients of their logs,
// which a chordal mean lacks.
template <class M>
void mean_gradients(Call& call, const Geometry<M>& geometry) {
  using Tall = typename M::Large;
  const Plan& plan = call.plan;
  const Sets sets(call);
  const Batch ends(call.inputs.at(3), sets.shape, call.n, call.p),
      bs(call.inputs.at(4), sets.shape, call.n, call.p);
  const bool is_chordal = call.inputs.size() == 5;
  const Batch coefficients =
      is_chordal ? ends : Batch(call.inputs.at(5), call.shape, 2 * call.p, call.p);
  const Numbers residuals = call.reals(sets.shape);
  const Batch at_points = call.matrices(call.shape, call.n);
  const Numbers at_weights = call.reals(call.shape);
  call.run(sets.shape, [&](Index index) {
    const LoadedSet<M> set = sets.load<M>(index, true);
    const Tall mean = load_frame<M>(ends, index), &anchor = set.points[set.anchor];
    auto scaled = load_vector<M>(bs, index);
    Tall &b = scaled.first, at_anchor;
    if (geometry.blocks()) {
      const M at_overlap = alignment_gradient(geometry, mean, anchor, b, plan.rounding);
      add_product(b, 1, anchor, adjoint(at_overlap));
      at_anchor = mean * at_overlap;
      add_product(at_anchor, -1, anchor, sym(cross<M>(anchor, at_anchor)));
    }
    const auto store = [&](const Hessian<M>& hessian) {
      const auto solution = hessian.solve_transposed(b);
      for (size_t i = 0; i < set.items.size(); ++i) {
        auto [at_point, at_weight] = hessian.gradients(solution, i);
        if (geometry.blocks() && i == set.anchor) add(at_point, 1, at_anchor);
        at_points.store(set.items[i], scaled.second * std::move(at_point));
        at_weights.store(set.items[i], scaled.second * at_weight / set.total);
      }
    };
    residuals.store(index, 0);
    sets.each_masked(index, [&](Index item) {
      at_points.store(item, Tall(call.n, call.p));
      at_weights.store(item, 0);
    });
    if (is_chordal) return store(ChordalHessian(geometry, plan, set, mean));
    if (plan.closed_form)
      if (const SubspaceHessian hessian(geometry, plan, set, mean); hessian.is_usable)
        return store(hessian);
    store(GeodesicHessian(geometry, plan, set, mean, [&](size_t i) {
      return load_coefficients<M>(coefficients, set.items[i], call.p);
    }));
  });
}

inline void define_mean_operations(py::module_& module) {
  define(module, "means", bind(means, means, true));
  define(module, "chordal_means", bind(chordal_means, chordal_means, true));
  for (const char* name : {"mean_gradients", "chordal_gradients"})
    define(module, name, bind(mean_gradients, mean_gradients, true));
}

}  // namespace core
