// The module that solvers/core loads. It is built once for each scalar and instruction set, so no
// build can lend its instructions to another through an inline function that both hold.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "binding/operations.hpp"

namespace core {
namespace {

using Large = Matrix<CORE_SCALAR, 0>;
using Small = Matrix<CORE_SCALAR, lanes / Large::planes>;
template <class M, class... Options>
using Operation = void (*)(Call&, const Geometry<M>&, Options...);

// Sets broadcast over their points alone.
template <class... Options>
auto bind(Operation<Small, Options...> small, Operation<Large, Options...> large,
          bool takes_sets = false) {
  return [=](const Plan& plan, Index threads, const Arrays& inputs, Options... options) {
    Call call(plan, threads, inputs, takes_sets ? 1 : inputs.size());
    if (call.p <= Small::fixed_size)
      small(call, {call.n, call.p, plan.alpha, plan.blocks}, options...);
    else
      large(call, {call.n, call.p, plan.alpha, plan.blocks}, options...);
    return call.results;
  };
}

void set_tables(std::vector<double> noise,
                const std::vector<std::array<std::vector<double>, 4>>& all,
                decltype(resamplings) matrices) {
  if (!rules.empty()) return;  // another thread may be reading them
  gaussians = std::move(noise), resamplings = std::move(matrices);
  for (const auto& [times, weights, derivative, green] : all)
    rules.push_back({times, weights, derivative, green});
}

}  // namespace
}  // namespace core

PYBIND11_MODULE(CORE_NAME, module) {
  using namespace core;
  py::class_<Plan>(module, "Plan", py::module_local())
      .def(py::init(
          [](const Named& named, const Shape& blocks, const Named& doubt,
             const Named& frame_doubt) { return Plan{named, blocks, {doubt}, {frame_doubt}}; }));
  module.def("set_tables", set_tables);
  module.def("use_avx512", [](bool is_there) { has_avx512 = is_there; });
  const auto define = [&](const char* name, auto operation, auto... options) {
    module.def(name, operation, py::arg("plan"), py::arg("threads"), py::arg("inputs"),
               py::kw_only(), py::arg(options)...);
  };
  define("exp", bind(exps, exps));
  define("exp_gradients", bind<bool>(exp_gradients, exp_gradients), "wants_x");
  // A plan has the cheapest metric with the same geodesics, so lengths need the true alpha.
  define("squared_norm", bind<double>(squared_norms, squared_norms), "alpha");
  define("distance_gradients", bind<double>(distance_gradients, distance_gradients), "alpha");
  define("drift", bind(drifts, drifts));
  define("project", bind<double>(projections, projections), "weight");
  define("transport", bind(transports, transports));
  define("logs", bind<bool>(logs, logs), "wants_tangents");
  define("log_gradients", bind(log_gradients, log_gradients));
  define("means", bind(means, means, true));
  define("mean_gradients", bind(mean_gradients, mean_gradients, true));
}
