// Orthonormal factors of matrices.
#pragma once

#include "linalg/factors.hpp"

namespace core {

template <class M>
M newton_schulz_step(const M& a) {
  return a * plus_identity(cross<M>(a, a, -0.5), 1.5);
}

// min(p, n - p) orthonormal columns normal to the frame x whose span with it holds `towards`,
// then zero columns up to p.
template <class Tall>
Tall complement(const Tall& x, const Tall& towards) {
  const Index n = x.rows(), p = x.cols(), wanted = std::min(2 * p, n);
  Tall rows = tabulate<Tall>(2 * p, n, [&](Index i, Index j) { return i < p ? x(j, i) : 0.0; });
  for (Index found = p, candidate = 0; found < wanted && candidate < p + n; ++candidate) {
    for (Index j = 0; j < n; ++j)
      rows.set(found, j, candidate < p ? towards(j, candidate) : j == candidate - p ? 1.0 : 0.0);
    double least = candidate < p ? tuning::new_column_roundings * epsilon : 0.5 / std::sqrt(n),
           length = 0;
    for (int pass = 0; pass <= 2 && length < tuning::kept_length; ++pass, least = 0) {
      for (Index i = 0; i < found; ++i) mix_rows(rows, found, 1, -row_dot(rows, found, i), i);
      length = std::sqrt(std::real(row_dot(rows, found, found)));
      if (!(length > least)) break;
      scale_row(rows, found, 1 / length);
    }
    found += length >= tuning::kept_length;
  }
  return tabulate<Tall>(n, p, [&](Index i, Index j) { return rows(p + j, i); });
}

}  // namespace core
