// The logarithm of unitary matrices, exact at and near an eigenvalue of -1.
#pragma once

#include "linalg/noise.hpp"
#include "linalg/polar.hpp"

namespace core {

inline double angle_over_sine(double cosine) {
  const double angle = std::acos(std::min(cosine, 1.0));
  return angle > 0 ? angle / std::sin(angle) : 1;
}

// The skew logarithm of least norm; linalg/logm.py explains it.
template <class M>
M unitary_log(const M& u) {
  const Index size = u.cols();
  const Svd<M> basis = eigen(sym(u));
  List<double> edges{tuning::large_angle_cosine, 0};
  for (const double cosine : basis.values)
    if (cosine > tuning::large_angle_cosine && cosine < 0) edges.push_back(cosine);
  std::sort(edges.begin(), edges.end());
  size_t widest = 0;
  for (size_t i = 1; i + 1 < edges.size(); ++i)
    if (edges[i + 1] - edges[i] > edges[widest + 1] - edges[widest]) widest = i;
  const auto large = [&](Index i) {
    return basis.values[i] < (edges[widest] + edges[widest + 1]) / 2;
  };
  const auto where = [&](auto test) {
    return tabulate<M>(size, size, [&](Index i, Index j) { return test(i, j) ? 1.0 : 0.0; });
  };
  const M inside = where([&](Index i, Index j) { return large(i) && large(j); });
  M log = masked(skew(basis.left * u * adjoint(basis.left)),
                 where([&](Index i, Index j) { return large(i) == large(j); }));
  M structure = skew(Svd<M>(masked(log + tuning::structure_roundings * epsilon *
                                             skew(fixed_noise<M>(size, size, 0)),
                                   inside))
                         .polar());
  for (int i = 0; i < tuning::polar_steps; ++i) structure = skew(newton_schulz_step(structure));
  for (Index i = 0; i < size; ++i)
    scale_row(log, i,
              large(i) ? -angle_over_sine(-basis.values[i]) : angle_over_sine(basis.values[i]));
  return skew(cross<M>(basis.left, (log + pi * structure) * basis.left));
}

}  // namespace core
