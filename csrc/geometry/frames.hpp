// Raw matrices as points.
#pragma once

#include "linalg/products.hpp"

namespace core {

constexpr double gram_noise = tuning::double_gram_roundings * epsilon;

// Replaces x by its polar factor, unless its drift is under `slack`. Returns whether it was a
// frame; what single precision might call no frame counts as none.
template <class M, class Tall>
bool make_frame(Tall& x, double slack = 0) {
  constexpr double largest_entry = tuning::drift_limit * (1 - tuning::drift_limit);
  for (int step = 0; step < tuning::frame_steps; ++step) {
    const M error = plus_identity(cross<M>(x, x), -1);
    const double drift = norm(error);
    if (drift <= std::max(slack, gram_noise * std::sqrt(x.cols()))) return true;
    if (!(drift < tuning::drift_norm_limit - tuning::drift_limit)) return false;
    for (Index i = 0; step == 0 && drift > largest_entry && i < x.cols() * x.cols(); ++i)
      if (std::abs(error(i / x.cols(), i % x.cols())) > largest_entry) return false;
    x = x * plus_identity(error * plus_identity(3.0 / 8 * error, -0.5));
    if (drift * square(drift) < tuning::noise_roundings * epsilon) break;
  }
  return true;
}

}  // namespace core
