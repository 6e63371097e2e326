// The functions that solvers/native.py calls. Each returns None for input that it does not take,
// which includes all bad input: the torch path then raises the error.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <numeric>

#include "arrays.hpp"
#include "mean.hpp"

namespace core {
namespace {

namespace py = pybind11;
using Arrays = std::vector<py::array>;
using Result = std::optional<Arrays>;

// One call: its broadcast shape, its results, and its threads.
class Call {
 public:
  Call(const Plan& plan, Index threads, const Arrays& inputs) : plan_(plan), threads_(threads), dtype_(inputs.at(0).dtype()) {
    const Index rank = inputs[0].ndim() - 2;
    require(rank >= 0, "The core takes matrices.");
    n = inputs[0].shape(rank), p = inputs[0].shape(rank + 1);
    const bool splits = std::all_of(plan.blocks.begin(), plan.blocks.end(), [&](Index width) { return width > 0 && width <= p; });
    require(1 <= p && p <= n && splits && (plan.blocks.empty() || std::accumulate(plan.blocks.begin(), plan.blocks.end(), Index{0}) == p), "The core was given no frames.");
    shape.assign(rank, 1);
    for (const py::array& input : inputs)
      for (Index dim = 0; dim < rank; ++dim)
        if (input.shape(dim) != 1) shape[dim] = input.shape(dim);
  }
  Batch input(const py::array& array) const { return {array, shape, n, p}; }

  Batch matrices(const Shape& batch, Index rows) {
    Shape whole = batch;
    whole.insert(whole.end(), {rows, p});
    return {results_.emplace_back(dtype_, whole), batch, rows, p};
  }
  // Rows of a number for each item. Python converts them.
  double* numbers(Shape batch, Index fields) {
    batch.insert(batch.begin(), fields);
    return static_cast<double*>(results_.emplace_back(py::dtype::of<double>(), batch).mutable_data());
  }
  static Index count(const Shape& batch) { return std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies<>()); }

  // Calls work(geometry, item), which returns false to decline the whole call.
  template <class Work>
  Result run(Index items, Work work) {
    const bool is_complex = dtype_.kind() == 'c';
    bool taken = false;
    {
      const py::gil_scoped_release unlocked;
      if (p <= 4) taken = is_complex ? run_as<Matrix<Complex, true>>(items, work) : run_as<Matrix<double, true>>(items, work);
      else taken = is_complex ? run_as<Matrix<Complex, false>>(items, work) : run_as<Matrix<double, false>>(items, work);
    }
    return taken ? Result(results_) : std::nullopt;
  }

  Index n, p;
  Shape shape;

 private:
  template <class M, class Work>
  bool run_as(Index items, Work& work) const {
    const Geometry<M> geometry(n, p, plan_.alpha, plan_.blocks);
    std::atomic<bool> taken{true};
    Job job([] {
      const py::gil_scoped_acquire locked;
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    });
    // Starting a thread costs as much as a few tens of the smallest items.
    const Index worthwhile = 1 + count(shape) * (64 + p * p * p + n * p * p / 32) / 4096;
    job.run(items, std::min(threads_, worthwhile), [&](Index item) {
      if (taken && !work(geometry, item)) taken = false;
    });
    return taken;
  }

  const Plan& plan_;
  Index threads_;
  py::dtype dtype_;
  Arrays results_;
};

template <class M>
std::optional<typename M::Large> load_frame(const Geometry<M>&, const Batch& batch, Index item) {
  auto x = batch.load<typename M::Large>(item);
  return make_frame<M>(x) ? std::optional(std::move(x)) : std::nullopt;
}

template <class M>
bool is_short(const Geometry<M>& geometry, const typename M::Large& u) { return norm(u) * std::max(1.0, 2 * geometry.alpha) < largest_angle; }

// Scaled to its largest entry, since the squares in a norm underflow for tiny gradients.
template <class Tall>
double normalise(Tall& b) {
  double peak = 0, poison = 0;
  b.each([&](Index, Lanes& v) {
    for (int lane = 0; lane < 4; ++lane) peak = std::max(peak, std::abs(v[lane]));
    poison += total(0 * v);
  });
  if (peak > 0) b.each([&](Index, Lanes& v) { v /= peak; });
  return peak + poison;
}

template <class M>
void store_coefficients(const Batch& batch, Index item, const Reduced<M>& coefficients) {
  batch.store(item, coefficients.top);
  batch.store(item, coefficients.rest, coefficients.top.rows());
}

// (x, u) -> Exp_x(u), and (x, u, v) -> v carried there.
Result follow(const Plan& plan, Index threads, const Arrays& inputs) {
  Call call(plan, threads, inputs);
  const Batch xs = call.input(inputs[0]), us = call.input(inputs.at(1)), vs = call.input(inputs.back()), ends = call.matrices(call.shape, call.n);
  const bool carries = inputs.size() > 2;
  return call.run(Call::count(call.shape), [&](const auto& geometry, Index item) {
    using Tall = typename std::decay_t<decltype(geometry)>::Tall;
    const auto x = load_frame(geometry, xs, item);
    const Tall u = us.load<Tall>(item);
    if (!x || !is_short(geometry, u)) return false;
    Tall v = carries ? vs.load<Tall>(item) : Tall();
    const double size = normalise(v);
    if (std::isnan(size)) return false;
    ends.store(item, carries ? size * parallel_transport(geometry, *x, u, v) : exponential(geometry, *x, u));
    return true;
  });
}

// (x, y) -> squared length, residual, iterations and solver; [A; C]; x^H y; and the tangent.
Result logs(const Plan& plan, Index threads, const Arrays& inputs, bool wants_tangents) {
  Call call(plan, threads, inputs);
  const Index count = Call::count(call.shape);
  const Batch xs = call.input(inputs[0]), ys = call.input(inputs.at(1));
  double* fields = call.numbers({count}, 4);
  const Batch coefficients = call.matrices({count}, 2 * call.p), overlaps = call.matrices({count}, call.p), tangents = call.matrices(call.shape, wants_tangents ? call.n : 0);
  return call.run(count, [&](const auto& geometry, Index item) {
    const auto x = load_frame(geometry, xs, item), y = load_frame(geometry, ys, item);
    if (!x || !y) return false;
    Pair pair(geometry, plan, *x, *y);
    if (!geometry.k && !geometry.blocks() && reverses(pair.overlap)) return false;
    pair.solve();
    const auto& log = pair.log;
    store_coefficients(coefficients, item, pair.coefficients);
    overlaps.store(item, pair.overlap);
    if (wants_tangents) {
      std::decay_t<decltype(*x)> tangent(call.n, call.p);
      pair.add_tangent(tangent, 1);
      tangents.store(item, tangent);
    }
    const double residual = log.residual + plan.rounding / 2 * norm(log.velocity);
    fields[item] = log.length2, fields[count + item] = residual;
    fields[2 * count + item] = static_cast<double>(log.iterations), fields[3 * count + item] = static_cast<double>(log.solver);
    return true;
  });
}

// (x, y, the log, a cotangent) -> the residual, and the gradients in x and y.
Result log_gradients(const Plan& plan, Index threads, const Arrays& inputs) {
  Call call(plan, threads, inputs);
  const Batch xs = call.input(inputs[0]), ys = call.input(inputs.at(1)), us = call.input(inputs.at(2)), bs = call.input(inputs.at(3));
  double* residuals = call.numbers(call.shape, 1);
  const Batch at_x = call.matrices(call.shape, call.n), at_y = call.matrices(call.shape, call.n);
  return call.run(Call::count(call.shape), [&](const auto& geometry, Index item) {
    using Tall = typename std::decay_t<decltype(geometry)>::Tall;
    const auto x = load_frame(geometry, xs, item);
    Tall b = bs.load<Tall>(item), u = us.load<Tall>(item);
    const double size = normalise(b);
    if (!x || !is_short(geometry, u) || std::isnan(size)) return false;
    const Pullback pullback(geometry, plan, *x, std::move(u));
    const auto coordinates = pullback.coordinates(b);
    auto [inside, residual] = pullback.solve(coordinates, plan.derivative_goal);
    if (!(residual <= plan.derivative_limit)) inside = 0 * coordinates;
    residuals[item] = size > 0 ? residual : 0;
    at_x.store(item, size * pullback.base_gradient(inside, b, coordinates, true));
    at_y.store(item, size * pullback.target_gradient(inside, b, coordinates, geometry.blocks() ? ys.load<Tall>(item) : Tall()));
    return true;
  });
}

// Sets of points `(sets, N, n, p)`, with weights `(sets, N)`.
struct Sets {
  using Weights = py::array_t<double, py::array::c_style | py::array::forcecast>;
  Sets(const Call& call, const py::array& all, const Weights& given) : points(call.input(all)), count(call.shape.at(0)), members(call.shape.at(1)), weights(given.data()) {
    require(call.shape.size() == 2 && given.size() == count * members, "The core was given the wrong number of weights.");
  }
  template <class M>
  std::optional<Mean<M>> load(const Geometry<M>& geometry, const Plan& plan, Index set) const {
    std::vector<typename M::Large> frames;
    for (Index i = 0; i < members; ++i) {
      auto frame = load_frame(geometry, points, set * members + i);
      if (!frame) return std::nullopt;
      frames.push_back(std::move(*frame));
    }
    return Mean<M>(geometry, plan, std::move(frames), {weights + set * members, weights + (set + 1) * members});
  }
  Batch points;
  Index count, members;
  const double* weights;
};

// (points, starts) -> cost, its noise, residual and doubtful; the means; softening; [A; C].
Result means(const Plan& plan, Index threads, const Arrays& inputs, const Sets::Weights& weights) {
  Call call(plan, threads, {inputs.at(0)});
  const Sets sets(call, inputs[0], weights);
  const Batch starts(inputs.at(1), {sets.count}, call.n, call.p);
  double* fields = call.numbers({sets.count}, 4);
  const Batch ends = call.matrices({sets.count}, call.n), softenings = call.matrices({sets.count}, call.p), coefficients = call.matrices(call.shape, 2 * call.p);
  return call.run(sets.count, [&](const auto& geometry, Index set) {
    const auto problem = sets.load(geometry, plan, set);
    auto start = load_frame(geometry, starts, set);
    if (!problem || !start) return false;
    const auto state = descend(*problem, problem->evaluate(std::move(*start), nullptr, 0), plan.max_mean_iterations);
    ends.store(set, state.mean);
    softenings.store(set, state.softening);
    for (Index i = 0; i < sets.members; ++i) store_coefficients(coefficients, set * sets.members + i, state.coefficients[i]);
    fields[set] = state.cost, fields[sets.count + set] = state.noise;
    fields[2 * sets.count + set] = std::max(state.log_residual, state.slope), fields[3 * sets.count + set] = state.doubtful;
    return true;
  });
}

// (points, logs, means, cotangents) -> the residual, and the gradients in weights and points.
Result mean_gradients(const Plan& plan, Index threads, const Arrays& inputs, const Sets::Weights& weights) {
  Call call(plan, threads, {inputs.at(0)});
  const Sets sets(call, inputs[0], weights);
  const Batch us = call.input(inputs.at(1)), ends(inputs.at(2), {sets.count}, call.n, call.p), bs(inputs.at(3), {sets.count}, call.n, call.p);
  double *residuals = call.numbers({sets.count}, 1), *at_weights = call.numbers(call.shape, 1);
  const Batch at_points = call.matrices(call.shape, call.n);
  return call.run(sets.count, [&](const auto& geometry, Index set) {
    using Tall = typename std::decay_t<decltype(geometry)>::Tall;
    const auto problem = sets.load(geometry, plan, set);
    const auto mean = load_frame(geometry, ends, set);
    Tall b = bs.load<Tall>(set);
    const double size = normalise(b);
    std::vector<Tall> tangents;
    for (Index i = 0; i < sets.members; ++i)
      if (!is_short(geometry, tangents.emplace_back(us.load<Tall>(set * sets.members + i)))) return false;
    if (!problem || !mean || std::isnan(size)) return false;
    const auto emit = [&](Index i, const Tall& at_point, double at_weight) {
      at_points.store(set * sets.members + i, size * at_point);
      at_weights[set * sets.members + i] = size * at_weight;
    };
    residuals[set] = problem->pull_back(*mean, tangents, b, emit);
    if (residuals[set] == 0 || !(residuals[set] <= plan.derivative_limit))
      for (Index i = 0; i < sets.members; ++i) emit(i, 0 * b, 0);
    return true;
  });
}

bool has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

}  // namespace
}  // namespace core

#ifndef CORE_NAME
#define CORE_NAME _core
#endif

PYBIND11_MODULE(CORE_NAME, module) {
  using namespace core;
  Lobatto::of(1);  // now, so that no fork can happen while a thread builds the tables
  py::class_<Doubt>(module, "Doubt", py::module_local()).def(py::init<double, double, double, double, double>());
  py::class_<Plan>(module, "Plan", py::module_local()).def(py::init<double, Shape, bool, double, double, double, double, double, double, Index, Index, Index, Index, Index, Doubt, Doubt>());
  module.def("has_avx2", has_avx2).def("follow", follow).def("logs", logs).def("log_gradients", log_gradients);
  module.def("means", means).def("mean_gradients", mean_gradients);
}
