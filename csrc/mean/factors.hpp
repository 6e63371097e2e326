// The polar factors that a mean needs.
#pragma once

#include "geometry/coefficients.hpp"
#include "log/record.hpp"

namespace core {

// By Newton-Schulz steps on the Gram matrix, which for a start is faster than an SVD. The result
// drifts by epsilon times the squared condition number, so a nearly singular a is declined.
template <class M, class Tall>
Tall rough_polar(const Tall& a) {
  constexpr double largest_root = tuning::ill_conditioned * tuning::ill_conditioned;
  M gram = cross<M>(a, a), root = identity<M>(a.cols());
  const double mean = dot(gram, root) / static_cast<double>(a.cols());
  const double size = std::max(mean, (mean + norm(plus_identity(gram, -mean))) / 2);
  if (!(size > square(epsilon))) throw Declined();
  scale(gram, 1 / size);
  // Each step squares the drift.
  for (double drift2 = infinity; drift2 > epsilon;) {
    const M error = plus_identity(gram, -1), step = plus_identity(-0.5 * error);
    drift2 = dot(error, error);
    root = root * step;
    gram = gram * (step * step);
    if (!(dot(root, root) < square(largest_root))) throw Declined();
  }
  return a * (1 / std::sqrt(size) * std::move(root));
}

// The Q of a QR decomposition with positive diagonal, for well-conditioned matrices.
template <class M, class Tall>
Tall cholesky_orthonormalise(const Tall& a) {
  return a * adjoint(Cholesky(cross<M>(a, a)).inverse_adjoint);
}

// The turn that takes a flag's frame to the one that is nearest to `anchor`.
template <class M, class Tall>
M alignment(const Geometry<M>& geometry, const Tall& frame, const Tall& anchor) {
  return block_svd(geometry, cross<M>(frame, anchor)).polar();
}

// For the cotangent b of an aligned frame: the gradient in the blocks of frame^H anchor. Turns that
// a right angle leaves open get none.
template <class M, class Tall>
M alignment_gradient(const Geometry<M>& geometry, const Tall& frame, const Tall& anchor,
                     const Tall& b, double rounding) {
  const Svd<M> basis = eigen(geometry.diagonal_blocks(sym(cross<M>(frame, anchor))));
  const M inverse = tabulate<M>(geometry.p, geometry.p, [&](Index i, Index j) {
    const double sum = basis.values[i] + basis.values[j];
    return sum > tuning::new_column_roundings * rounding ? 2 / sum : 0;
  });
  const M turn = geometry.diagonal_blocks(skew(cross<M>(frame, b)));
  return cross<M>(basis.left,
                  masked(basis.left * turn * adjoint(basis.left), inverse) * basis.left);
}

}  // namespace core
