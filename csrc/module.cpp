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
  Call(const Plan& plan, Index threads, const Arrays& inputs)
      : plan_(plan), threads_(threads), dtype_(inputs.at(0).dtype()) {
    const Index rank = inputs[0].ndim() - 2;
    require(rank >= 0, "The core takes matrices.");
    n = inputs[0].shape(rank), p = inputs[0].shape(rank + 1);
    const bool splits = std::all_of(plan.blocks.begin(), plan.blocks.end(),
                                    [&](Index width) { return width > 0 && width <= p; });
    require(1 <= p && p <= n && splits &&
                (plan.blocks.empty() ||
                 std::accumulate(plan.blocks.begin(), plan.blocks.end(), Index{0}) == p),
            "The core was given no frames.");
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
  // `fields` arrays of a number for each item.
  template <class Number = double>
  Number* numbers(Shape batch, Index fields) {
    batch.insert(batch.begin(), fields);
    return static_cast<Number*>(
        results_.emplace_back(py::dtype::of<Number>(), batch).mutable_data());
  }
  static Index count(const Shape& batch) {
    return std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies<>());
  }

  // Calls work(geometry, item) for each item.
  template <class Work>
  Result run(Index items, Work work) {
    const bool is_complex = dtype_.kind() == 'c';
    try {
      const py::gil_scoped_release unlocked;
      if (!is_complex)
        p <= 4 ? run_as<Matrix<double, 4>>(items, work) : run_as<Matrix<double, 0>>(items, work);
      else if (p <= 2)
        run_as<Matrix<Complex, 2>>(items, work);
      else
        run_as<Matrix<Complex, 0>>(items, work);
    } catch (const Declined&) {
      return std::nullopt;
    }
    return results_;
  }

  Index n, p;
  Shape shape;

 private:
  template <class M, class Work>
  void run_as(Index items, Work& work) const {
    Job job([] {
      const py::gil_scoped_acquire locked;
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    });
    const Geometry<M> geometry(n, p, plan_.alpha, plan_.blocks);
    // Starting a thread costs as much as a few tens of the smallest items.
    const Index worthwhile = 1 + count(shape) * (64 + p * p * p + n * p * p / 32) / 4096;
    job.run(items, std::min(threads_, worthwhile), [&](Index item) { work(geometry, item); });
  }

  const Plan& plan_;
  Index threads_;
  py::dtype dtype_;
  Arrays results_;
};

template <class M>
typename M::Large load_frame(const Geometry<M>&, const Batch& batch, Index item) {
  auto x = batch.load<typename M::Large>(item);
  if (!make_frame<M>(x)) throw Declined();
  return x;
}

// For gradients, which would have to pass through the polar factor of any other.
template <class M>
typename M::Large load_exact_frame(const Geometry<M>&, const Plan& plan, const Batch& batch,
                                   Index item) {
  auto x = batch.load<typename M::Large>(item);
  if (!(norm(plus_identity(cross<M>(x, x), -1)) <= plan.derivative_goal)) throw Declined();
  return x;
}

template <class M>
typename M::Large load_tangent(const Geometry<M>& geometry, const Batch& batch, Index item,
                               double time = 1) {
  auto u = batch.load<typename M::Large>(item);
  if (!(time * norm(u) * std::max(1.0, 2 * geometry.alpha) < largest_angle)) throw Declined();
  return u;
}

// A vector and its size. A tiny or huge one is scaled first, so that its squares stay in range.
template <class M>
std::pair<typename M::Large, double> load_vector(const Geometry<M>&, const Batch& batch,
                                                 Index item) {
  auto b = batch.load<typename M::Large>(item);
  const double size2 = dot(b, b), size = size2 < 1e-100 ? 0x1p-600 : size2 > 1e100 ? 0x1p600 : 1;
  if (size != 1) scale(b, 1 / size);
  if (!(dot(b, b) < infinity)) throw Declined();
  return {std::move(b), size};
}

template <class M>
Reduced<M> load_coefficients(const Geometry<M>& geometry, const Batch& batch, Index item) {
  return {batch.load<M>(item, 0, geometry.p), batch.load<M>(item, geometry.p, geometry.p)};
}

template <class M>
void store_coefficients(const Batch& batch, Index item, const Reduced<M>& coefficients) {
  batch.store(item, coefficients.top);
  batch.store(item, coefficients.rest, coefficients.top.rows());
}

// (x, u) -> Exp_x(u), and (x, u, v) -> v carried there.
Result follow(const Plan& plan, Index threads, const Arrays& inputs) {
  Call call(plan, threads, inputs);
  const Batch xs = call.input(inputs[0]), us = call.input(inputs.at(1)),
              vs = call.input(inputs.back()), ends = call.matrices(call.shape, call.n);
  const bool carries = inputs.size() > 2;
  return call.run(Call::count(call.shape), [&](const auto& geometry, Index item) {
    const auto x = load_frame(geometry, xs, item), u = load_tangent(geometry, us, item);
    if (!carries) return ends.store(item, Geodesic(geometry, x, u).point());
    const auto [v, size] = load_vector(geometry, vs, item);
    ends.store(item, size * parallel_transport(geometry, x, u, v));
  });
}

// (x, u, t) -> the point and the velocity at the time t, a 1 x 1 matrix.
Result flow(const Plan& plan, Index threads, const Arrays& inputs) {
  Call call(plan, threads, inputs);
  const Batch xs = call.input(inputs[0]), us = call.input(inputs.at(1)),
              times(inputs.at(2), call.shape, 1, 1);
  const Batch points = call.matrices(call.shape, call.n),
              velocities = call.matrices(call.shape, call.n);
  return call.run(Call::count(call.shape), [&](const auto& geometry, Index item) {
    const double t = std::real(times.load<decltype(geometry.inside)>(item)(0, 0));
    const auto x = load_frame(geometry, xs, item),
               u = load_tangent(geometry, us, item, 1 + std::abs(t));
    const Geodesic geodesic(geometry, x, u, t);
    points.store(item, geodesic.point());
    velocities.store(item, geodesic.velocity());
  });
}

// (x, y) -> the tangents alone, if all of them arrive.
Result tangents(const Plan& plan, Index threads, const Arrays& inputs) {
  Call call(plan, threads, inputs);
  const Batch xs = call.input(inputs[0]), ys = call.input(inputs.at(1)),
              us = call.matrices(call.shape, call.n);
  return call.run(Call::count(call.shape), [&](const auto& geometry, Index item) {
    const auto x = load_frame(geometry, xs, item), y = load_frame(geometry, ys, item);
    Pair pair(geometry, plan, x, y);
    pair.solve();
    if (!(pair.residual() <= plan.tolerance)) throw Declined();
    us.store(item, pair.tangent());
  });
}

// (x, y) -> squared length, and residual; iterations and solver; [A; C]; x^H y; and the tangent.
Result logs(const Plan& plan, Index threads, const Arrays& inputs, bool wants_tangents) {
  Call call(plan, threads, inputs);
  const Index count = Call::count(call.shape);
  const Batch xs = call.input(inputs[0]), ys = call.input(inputs.at(1));
  double* fields = call.numbers({count}, 2);
  auto* counts = call.numbers<std::int64_t>({count}, 2);
  const Batch coefficients = call.matrices({count}, 2 * call.p),
              overlaps = call.matrices({count}, call.p),
              us = call.matrices(call.shape, wants_tangents ? call.n : 0);
  return call.run(count, [&](const auto& geometry, Index item) {
    const auto x = load_frame(geometry, xs, item), y = load_frame(geometry, ys, item);
    Pair pair(geometry, plan, x, y);
    pair.solve();
    const auto& log = pair.log;
    store_coefficients(coefficients, item, pair.coefficients);
    overlaps.store(item, pair.overlap);
    if (wants_tangents) us.store(item, pair.tangent());
    fields[item] = log.length2, fields[count + item] = pair.residual();
    counts[item] = log.iterations, counts[count + item] = static_cast<int>(log.solver);
  });
}

// (x, y, the log, a cotangent) -> the residual, and the gradients in x and y.
Result log_gradients(const Plan& plan, Index threads, const Arrays& inputs) {
  Call call(plan, threads, inputs);
  const Batch xs = call.input(inputs[0]), ys = call.input(inputs.at(1)),
              us = call.input(inputs.at(2)), bs = call.input(inputs.at(3));
  double* residuals = call.numbers(call.shape, 1);
  const Batch at_x = call.matrices(call.shape, call.n), at_y = call.matrices(call.shape, call.n);
  return call.run(Call::count(call.shape), [&](const auto& geometry, Index item) {
    const auto x = load_exact_frame(geometry, plan, xs, item),
               y = load_exact_frame(geometry, plan, ys, item);
    const auto [b, size] = load_vector(geometry, bs, item);
    const Pullback pullback(geometry, plan, x, load_tangent(geometry, us, item));
    const auto coordinates = pullback.coordinates(b);
    auto [inside, residual] = pullback.solve(coordinates, plan.derivative_goal);
    if (!(residual <= plan.derivative_limit)) inside = 0 * coordinates;
    residuals[item] = dot(b, b) > 0 ? residual : 0;
    at_x.store(item, size * pullback.base_gradient(inside, b, coordinates));
    at_y.store(item, size * pullback.target_gradient(inside, b, coordinates, y));
  });
}

// Sets of points `(sets, N, n, p)`, with weights `(sets, N)`.
struct Sets {
  using Weights = py::array_t<double, py::array::c_style | py::array::forcecast>;
  Sets(const Call& call, const py::array& all, const Weights& given)
      : points(call.input(all)),
        count(call.shape.at(0)),
        members(call.shape.at(1)),
        weights(given.data()) {
    require(call.shape.size() == 2 && given.size() == count * members,
            "The core was given the wrong number of weights.");
  }
  template <class M>
  Mean<M> load(const Geometry<M>& geometry, const Plan& plan, Index set, bool are_frames) const {
    List<typename M::Large> frames;
    for (Index item = set * members; item < (set + 1) * members; ++item)
      frames.push_back(are_frames ? points.load<typename M::Large>(item)
                                  : load_frame(geometry, points, item));
    return Mean<M>(geometry, plan, std::move(frames),
                   {weights + set * members, weights + (set + 1) * members});
  }
  Batch points;
  Index count, members;
  const double* weights;
};

// (points, starts) -> cost, noise, slope, logs' residual, doubtful; means; softening; [A; C].
Result means(const Plan& plan, Index threads, const Arrays& inputs, const Sets::Weights& weights) {
  Call call(plan, threads, {inputs.at(0)});
  const Sets sets(call, inputs[0], weights);
  const Batch starts(inputs.at(1), {sets.count}, call.n, call.p);
  double* fields = call.numbers({sets.count}, 5);
  const Batch ends = call.matrices({sets.count}, call.n),
              softenings = call.matrices({sets.count}, call.p),
              coefficients = call.matrices(call.shape, 2 * call.p);
  return call.run(sets.count, [&](const auto& geometry, Index set) {
    const auto problem = sets.load(geometry, plan, set, false);
    const auto state =
        descend(problem, problem.evaluate(load_frame(geometry, starts, set), nullptr, loosest_log),
                plan.max_mean_iterations);
    ends.store(set, state.mean);
    softenings.store(set, state.softening);
    for (Index i = 0; i < sets.members; ++i)
      store_coefficients(coefficients, set * sets.members + i, state.coefficients[i]);
    Index field = 0;
    for (const double value :
         {state.cost, state.noise, state.slope, state.log_residual, state.doubtful ? 1.0 : 0.0})
      fields[field++ * sets.count + set] = value;
  });
}

// (frames, [A; C], means, cotangents) -> the residual, and the gradients in weights and points.
Result mean_gradients(const Plan& plan, Index threads, const Arrays& inputs,
                      const Sets::Weights& weights) {
  Call call(plan, threads, {inputs.at(0)});
  const Sets sets(call, inputs[0], weights);
  const Batch coefficients(inputs.at(1), call.shape, 2 * call.p, call.p),
      ends(inputs.at(2), {sets.count}, call.n, call.p),
      bs(inputs.at(3), {sets.count}, call.n, call.p);
  double *residuals = call.numbers({sets.count}, 1), *at_weights = call.numbers(call.shape, 1);
  const Batch at_points = call.matrices(call.shape, call.n);
  return call.run(sets.count, [&](const auto& geometry, Index set) {
    using Tall = typename std::decay_t<decltype(geometry)>::Tall;
    const auto problem = sets.load(geometry, plan, set, true);
    const Tall mean = load_frame(geometry, ends, set);
    const auto cotangent = load_vector(geometry, bs, set);
    const double size = cotangent.second;
    const auto log = [&](Index i) {
      return load_coefficients(geometry, coefficients, set * sets.members + i);
    };
    const auto emit = [&](Index i, Tall at_point, double factor, double at_weight) {
      at_points.store(set * sets.members + i, size * factor * std::move(at_point));
      at_weights[set * sets.members + i] = size * at_weight;
    };
    residuals[set] = problem.pull_back(mean, log, cotangent.first, emit);
    if (residuals[set] == 0 || !(residuals[set] <= plan.derivative_limit))
      for (Index i = 0; i < sets.members; ++i) emit(i, mean, 0, 0);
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
  py::class_<Doubt>(module, "Doubt", py::module_local())
      .def(py::init<double, double, double, double, double>());
  py::class_<Plan>(module, "Plan", py::module_local())
      .def(py::init<double, Shape, bool, double, double, double, double, double, double, Index,
                    Index, Index, Index, Index, Doubt, Doubt>());
  module.def("has_avx2", has_avx2)
      .def("follow", follow)
      .def("flow", flow)
      .def("tangents", tangents)
      .def("logs", logs)
      .def("log_gradients", log_gradients);
  module.def("means", means).def("mean_gradients", mean_gradients);
}
