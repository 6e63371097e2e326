// The pseudo-inverse of a symmetric operator that may have flat directions.
#pragma once

#include "linalg/factors.hpp"

namespace core {

template <class V>
struct Curved {
  V solution;  // from the eigenvalues over `flat` in modulus
  double residual, dropped;
};

template <class V, class Apply>
Curved<V> solve_without_flat(const V& b, double goal, double flat, Apply apply) {
  using Real = Matrix<double, 0>;
  List<V> basis{(1 / norm(b)) * b}, images;
  for (Index count = 1;; ++count) {
    V fresh = images.emplace_back(apply(basis.back()));
    for (int pass = 0; pass < 2; ++pass)
      for (const V& known : basis) add(fresh, -dot(known, fresh), known);
    const bool ends = !(norm(fresh) > goal) || count == tuning::krylov_size;
    if (ends || count % tuning::lanczos_stride == 0) {
      const Real seen = sym(
          tabulate<Real>(count, count, [&](Index i, Index j) { return dot(basis[i], images[j]); }));
      const double size = norm(seen) + flat;
      const Svd<Real> spectrum = eigen((1 / size) * seen);
      Real parts(2, count);
      for (Index i = 0; i < count; ++i) {
        const double value = size * spectrum.values[i];
        const bool is_flat = std::abs(value) < flat;
        parts.set(is_flat, i, spectrum.left(i, 0) / (is_flat ? 1 : value));
      }
      const Real weights = parts * spectrum.left;
      const double residual =
          norm(fresh) * (std::abs(weights(0, count - 1)) + std::abs(weights(1, count - 1)));
      if (ends || !(residual > goal)) {
        V solution = 0 * b;
        for (Index i = 0; i < count; ++i) add(solution, norm(b) * weights(0, i), basis[i]);
        return {std::move(solution), residual, std::sqrt(row_dot(weights, 1, 1))};
      }
    }
    basis.push_back((1 / norm(fresh)) * fresh);
  }
}

}  // namespace core
