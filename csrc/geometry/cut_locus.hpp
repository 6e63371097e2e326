// When a shorter geodesic is worth looking for.
#pragma once

#include <map>
#include <string>

#include "geometry/metric.hpp"

namespace core {

using Named = std::map<std::string, double>;

struct DoubtLimits {
  Named named;
  double radius = named.at("radius"), harmless = named.at("harmless"), angle = named.at("angle");
  double conjugate = named.at("conjugate"), generator = named.at("generator");
};

template <class M>
bool is_plainly_far(const Geometry<M>& geometry, const M& overlap) {
  const bool descends_fibre = geometry.p > tuning::wide_frame && 2 * geometry.alpha == 1;
  const double least = geometry.blocks() ? tuning::weak_cosine
                       : descends_fibre  ? tuning::core_lifted_cosine
                                         : std::cos(tuning::frame_angle);
  if (norm(plus_identity(overlap, -1)) < 1 - least) return false;
  if (!geometry.blocks()) return !eigenvalues_below(-1 * sym(overlap), -least);
  const M blocks = geometry.diagonal_blocks(overlap);
  return !eigenvalues_below(cross<M>(blocks, blocks, -1), -square(least));
}

template <class M>
bool may_be_past_cut(const Geometry<M>& geometry, const DoubtLimits& doubt,
                     const Reduced<M>& velocity) {
  if (norm(velocity) < doubt.harmless || geometry.inner(velocity, velocity) < square(doubt.radius))
    return false;
  if (!eigenvalues_below(cross(velocity, velocity), square(doubt.angle))) return true;
  const M speed = cross<M>(velocity.rest, velocity.rest);
  if (doubt.generator < infinity) {
    // The Schur complement of g^2 - X^H X in its normal part, for |R| < g.
    const M a = 2 * geometry.alpha * velocity.top,
            g2 = plus_identity(-1 * speed, square(doubt.generator));
    const M leaning = Cholesky(g2).inverse_adjoint * a;
    if (!eigenvalues_below(speed + square(doubt.generator) * cross<M>(leaning, leaning),
                           square(doubt.generator)))
      return true;
  }
  if (doubt.conjugate >= doubt.angle || eigenvalues_below(speed, square(doubt.conjugate)))
    return false;
  List<double> angles = Svd<M>(velocity.rest).values;
  angles.push_back(0);
  std::sort(angles.rbegin(), angles.rend());
  return M::is_complex || angles[0] + angles[1] > 2 * doubt.conjugate;
}

}  // namespace core
