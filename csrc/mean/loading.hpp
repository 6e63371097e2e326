// The inputs of an average as checked sets. What is no good input is declined.
#pragma once

#include "binding/loading.hpp"
#include "mean/sets.hpp"

namespace core {

// A set without its masked members.
template <class M>
struct LoadedSet : Set<M> {
  List<Index> items;  // each member's place in the call's batch
  double total = 0;   // of the given weights
};

// The first three inputs: points `(..., N, n, p)`, and weights and a mask `(..., N)`.
class Sets {
 public:
  explicit Sets(const Call& call)
      : points_(call.input(0)),
        weights_(call.inputs.at(1)),
        mask_(call.inputs.at(2)),
        tiny_(call.plan.rounding > epsilon ? std::numeric_limits<float>::min()
                                           : std::numeric_limits<double>::min()) {
    require(!call.shape.empty() && weights_.size() == Call::count(call.shape) &&
                mask_.size() == weights_.size(),
            "The core was given the wrong number of weights.");
    shape.assign(call.shape.begin(), call.shape.end() - 1);
    members = call.shape.back();
  }

  template <class M>
  LoadedSet<M> load(Index index, bool are_frames) const {
    LoadedSet<M> set;
    set.points.reserve(members), set.weights.reserve(members), set.items.reserve(members);
    for (Index item = index * members; item < (index + 1) * members; ++item) {
      if (is_masked(item)) continue;
      set.points.push_back(are_frames ? points_.load<typename M::Large>(item)
                                      : load_frame<M>(points_, item));
      set.weights.push_back(weights_.data()[item]);
      set.items.push_back(item);
      set.total += set.weights.back();
    }
    if (!(0 < set.total && set.total < infinity)) throw Declined();
    for (double& weight : set.weights) {
      // Torch could round so small a share to zero, and so take another anchor.
      if (weight != 0 && !(weight / set.total >= tiny_)) throw Declined();
      weight /= set.total;
    }
    while (set.weights[set.anchor] == 0) ++set.anchor;
    return set;
  }

  template <class Function>
  void each_masked(Index index, Function function) const {
    for (Index item = index * members; item < (index + 1) * members; ++item)
      if (is_masked(item)) function(item);
  }

  Shape shape;
  Index members;

 private:
  bool is_masked(Index item) const { return !mask_.data()[item]; }

  Batch points_;
  py::array_t<double, py::array::c_style | py::array::forcecast> weights_;
  py::array_t<bool, py::array::c_style | py::array::forcecast> mask_;
  double tiny_;
};

}  // namespace core
