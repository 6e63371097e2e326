// One call: its broadcast shape, its results, its threads, and the items that it declines.
#pragma once

#include <numeric>

#include "binding/arrays.hpp"
#include "log/record.hpp"

namespace core {

namespace py = pybind11;
using Arrays = std::vector<py::array>;

class Call {
 public:
  // The first `broadcast` inputs give the shape.
  Call(const Plan& decided, Index threads, const Arrays& given, size_t broadcast)
      : plan(decided), inputs(given), threads_(threads), dtype_(given.at(0).dtype()) {
    const Index rank = inputs[0].ndim() - 2;
    require(rank >= 0, "The core takes matrices.");
    n = inputs[0].shape(rank), p = inputs[0].shape(rank + 1);
    const Shape& blocks = plan.blocks;
    const bool splits =
        std::all_of(blocks.begin(), blocks.end(),
                    [&](Index width) { return width > 0 && width <= p; }) &&
        (blocks.empty() || std::accumulate(blocks.begin(), blocks.end(), Index{0}) == p);
    require(1 <= p && p <= n && splits, "The core was given no frames.");
    shape.assign(rank, 1);
    for (size_t i = 0; i < std::min(broadcast, inputs.size()); ++i)
      for (Index dim = 0; dim < rank; ++dim)
        if (inputs[i].shape(dim) != 1) shape[dim] = inputs[i].shape(dim);
  }
  ~Call() { Pool::release(); }

  static Index count(const Shape& batch) {
    return std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies<>());
  }
  Batch input(size_t index) const { return {inputs.at(index), shape, n, p}; }
  bool is_shared_by_few(size_t index) const {  // along the last batch dimension
    return !shape.empty() && shape.back() > 1 && shape.back() <= tuning::largest_core_set &&
           inputs.at(index).shape(static_cast<Index>(shape.size()) - 1) == 1;
  }
  Batch matrices(const Shape& batch, Index rows) {
    Shape whole = batch;
    whole.insert(whole.end(), {rows, p});
    const py::array array(dtype_, whole);
    results.push_back(array);
    return {array, batch, rows, p};
  }
  template <class Number>
  Numbers numbers(const Shape& batch) {
    return Numbers(results.emplace_back(py::array(py::dtype::of<Number>(), batch)));
  }
  Numbers reals(const Shape& batch) {
    return plan.rounding > epsilon ? numbers<float>(batch) : numbers<double>(batch);
  }

  // Calls work(item) for each item of the `batch`, and notes those that it declines.
  void run(const Shape& batch, const std::function<void(Index)>& work) {
    std::vector<char> declined(count(batch));
    each(count(batch), [&](Index item) {
      try {
        work(item);
      } catch (const Declined&) {
        declined[item] = 1;
      }
    });
    if (std::count(declined.begin(), declined.end(), 1))
      results[0] = py::array(py::dtype::of<bool>(), batch, declined.data());
  }
  void each(Index items, const std::function<void(Index)>& work) const {
    const py::gil_scoped_release unlocked;
    Job job([] {
      const py::gil_scoped_acquire locked;
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    });
    const Index effort = tuning::item_overhead + p * p * p + n * p * p / tuning::tall_discount;
    job.run(items, std::min(threads_, 1 + count(shape) * effort / tuning::thread_work), work);
  }

  const Plan& plan;
  const Arrays& inputs;
  Index n, p;
  Shape shape;
  std::vector<py::object> results{py::none()};  // the first says which items were declined

 private:
  Index threads_;
  py::dtype dtype_;
};

}  // namespace core
