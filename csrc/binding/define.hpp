// Makes an operation a function of the module, for matrices of fixed size and of any size.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "binding/call.hpp"

namespace core {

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

// `options` name the operation's own arguments, which Python passes by keyword.
template <class Function, class... Names>
void define(py::module_& module, const char* name, Function operation, Names... options) {
  module.def(name, operation, py::arg("plan"), py::arg("threads"), py::arg("inputs"), py::kw_only(),
             py::arg(options)...);
}

}  // namespace core
