// The module that solvers/core loads. It is built once for each scalar and instruction set, so no
// build can lend its instructions to another through an inline function that both hold.
#include "binding/define.hpp"
#include "binding/factors.hpp"
#include "binding/operations.hpp"
#include "mean/operations.hpp"

namespace core {
namespace {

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
  define(module, "exp", bind(exps, exps));
  define(module, "exp_gradients", bind<bool>(exp_gradients, exp_gradients), "wants_x");
  // A plan has the cheapest metric with the same geodesics, so lengths need the true alpha.
  define(module, "squared_norm", bind<double>(squared_norms, squared_norms), "alpha");
  define(module, "distance_gradients", bind<double>(distance_gradients, distance_gradients),
         "alpha");
  define(module, "eigh", bind(eigenpairs, eigenpairs));
  define(module, "drift", bind(drifts, drifts));
  define(module, "project", bind<double>(projections, projections), "weight");
  define(module, "transport", bind(transports, transports));
  define(module, "transport_gradients", bind(transport_gradients, transport_gradients));
  define(module, "logs", bind<bool>(logs, logs), "wants_tangents");
  define(module, "log_gradients", bind(log_gradients, log_gradients));
  define_factor_operations(module);
  define_mean_operations(module);
}
