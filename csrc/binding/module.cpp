// The module that solvers/core loads. It is built once for each scalar and instruction set, so no
// build can lend its instructions to another through an inline function that both hold.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "binding/operations.hpp"

namespace core {
namespace {

using Large = Matrix<CORE_SCALAR, 0>;
using Small = Matrix<CORE_SCALAR, lanes / Large::planes>;
template <class M>
using Operation = void (*)(Call&, const Geometry<M>&, double);

// Sets broadcast over their points alone.
auto bind(Operation<Small> small, Operation<Large> large, bool takes_sets = false) {
  return [=](const Plan& plan, Index threads, const Arrays& inputs, double argument,
             const std::optional<py::array>& room) {
    Call call(plan, threads, inputs, takes_sets ? 1 : inputs.size());
    call.room = room;
    if (call.p <= Small::fixed_size)
      small(call, {call.n, call.p, plan.alpha, plan.blocks}, argument);
    else
      large(call, {call.n, call.p, plan.alpha, plan.blocks}, argument);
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
  module.def("set_tables", set_tables)
      .def("use_avx512", [](bool is_there) { has_avx512 = is_there; })
      .def("exp", bind(exps, exps))
      .def("squared_norm", bind(squared_norms, squared_norms))
      .def("drift", bind(drifts, drifts))
      .def("project", bind(projections, projections))
      .def("transport", bind(transports, transports))
      .def("logs", bind(logs, logs))
      .def("log_gradients", bind(log_gradients, log_gradients))
      .def("distance_gradients", bind(distance_gradients, distance_gradients))
      .def("means", bind(means, means, true))
      .def("mean_gradients", bind(mean_gradients, mean_gradients, true));
}
