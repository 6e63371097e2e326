// One weighted set of frames.
#pragma once

#include "linalg/matrices.hpp"

namespace core {

template <class M>
struct Set {
  List<typename M::Large> points;
  List<double> weights;
};

}  // namespace core
