// A log as x A + N C, from the overlap M = x^H y alone.
#pragma once

#include "geometry/metric.hpp"
#include "linalg/logm.hpp"

namespace core {

// The coefficients [A; C] of the log to this very frame, to third order.
template <class M>
Reduced<M> aligned_series_log(const Geometry<M>& geometry, const M& overlap) {
  const double alpha = geometry.alpha;
  const M k = skew(overlap), d = plus_identity(k - overlap), k2 = k * k;
  M c = plus_identity(d * plus_identity(tuning::far_second_order * d, 1.0 / 3));
  add(c, alpha - 1, k);
  add(c, (1 - alpha) * (2 - alpha) / 3, k2);
  return {geometry.horizontal(k * plus_identity((1 - 2 * alpha / 3) * d + (1 - alpha) / 3 * k2)),
          std::move(c)};
}

template <class M>
Reduced<M> series_log(const Geometry<M>& geometry, const M& overlap) {
  if (!geometry.blocks()) return aligned_series_log(geometry, overlap);
  M alignment = adjoint(geometry.diagonal_blocks(overlap));
  for (int i = 0; i < tuning::polar_steps; ++i) alignment = newton_schulz_step(alignment);
  Reduced<M> log = aligned_series_log(geometry, overlap * alignment);
  return {std::move(log.top), alignment * log.rest};
}

// Too small to matter, but it gives a singular overlap a full set of singular vectors.
template <class M>
Svd<M> block_svd(const Geometry<M>& geometry, const M& overlap) {
  return Svd<M>(geometry.diagonal_blocks(overlap + tuning::noise_roundings * epsilon *
                                                       fixed_noise<M>(geometry.p, geometry.p, 0)));
}

template <class M>
Reduced<M> grassmann_log(const Geometry<M>& geometry, const M& overlap, double accuracy) {
  // C = h(1 - M^H M) M^H, for h(sin^2 t) = t / (sin t cos t). Its series is cheaper than an SVD.
  const M sines = plus_identity(cross<M>(overlap, overlap, -1)), sines2 = sines * sines;
  if (const double ratio = std::sqrt(norm(sines2)); ratio < tuning::subspace_series_ratio) {
    List<double> terms{1, 2.0 / 3};
    const double needed = std::log(std::max(accuracy, epsilon)) / std::log(ratio + epsilon);
    while (static_cast<double>(terms.size()) < needed || terms.size() % 2 != 0)
      terms.push_back(terms.back() * (1 - 1 / (2 * static_cast<double>(terms.size()) + 1)));
    M sum(geometry.p, geometry.p);
    for (size_t k = terms.size(); k > 0; k -= 2) {
      sum = plus_identity(sum * sines2, terms[k - 2]);
      add(sum, terms[k - 1], sines);
    }
    return {M(geometry.p, geometry.p), sum * adjoint(overlap)};
  }
  Svd<M> svd = block_svd(geometry, overlap);
  for (Index i = 0; i < geometry.p; ++i) scale_row(svd.left, i, angle_over_sine(svd.values[i]));
  return {M(geometry.p, geometry.p), cross<M>(svd.right, svd.left)};
}

}  // namespace core
