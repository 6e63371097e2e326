// One weighted set of frames.
#pragma once

#include "linalg/matrices.hpp"

namespace core {

template <class M>
struct Set {
  List<typename M::Large> points;
  List<double> weights;  // which sum to one
  size_t anchor = 0;     // the first member of positive weight
};

}  // namespace core
