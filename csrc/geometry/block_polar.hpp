// The block polar factor and its gradient, which geometry/block_polar.py derives.
#pragma once

#include "geometry/metric.hpp"

namespace core {

// First a = q r by Cholesky QR. Then each block of q is turned by the polar factor of its part of
// r.
template <class M>
class BlockPolar {
 public:
  using Tall = typename M::Large;

  // The factor is orthonormal to a few times `rounding`.
  BlockPolar(const Geometry<M>& geometry, Tall a, double rounding)
      : geometry_(geometry), rounding_(rounding), basis_(std::move(a)) {
    M r = triangle();
    const double size = norm(r), condition = size * norm(to_q_adjoint_);
    is_regular_ = is_regular_ && condition < tuning::regular_condition &&
                  std::max(size, 1 / size) < tuning::regular_scale;
    inverse_adjoint_ = to_q_adjoint_;
    // One pass leaves q off by epsilon times the squared condition number.
    if (is_regular_ && epsilon * square(condition / static_cast<double>(geometry.p)) >
                           tuning::noise_roundings * rounding) {
      basis_ = basis_ * adjoint(to_q_adjoint_);
      r = triangle() * r;
      inverse_adjoint_ = to_q_adjoint_ * inverse_adjoint_;
    }
    diagonal_ = geometry.diagonal_blocks(std::move(r));
  }

  // If not, a is ill-conditioned, of extreme scale or not finite, and has no results here.
  bool is_regular() const { return is_regular_; }

  Tall factor() const {
    return basis_ *
           (geometry_.widest_block == 1 ? adjoint(to_q_adjoint_) : cross<M>(to_q_adjoint_, turn()));
  }

  // The gradient in a of <b, factor>.
  Tall gradient(const Tall& b) const {
    const Svd<M> svd(diagonal_);
    const M seen = svd.left * to_q_adjoint_, back = svd.left * inverse_adjoint_;
    const M along = seen * cross<M>(basis_, b) * adjoint(svd.right);
    const M shares = tabulate<M>(b.cols(), b.cols(), [&](Index i, Index j) {
      if (std::real(geometry_.inside(i, j)) == 0) return i > j ? 1.0 : 0.0;
      return svd.values[j] / (svd.values[i] + svd.values[j]);
    });
    const M turning = masked(along - adjoint(along), shares);
    if (b.rows() == b.cols()) return basis_ * cross<M>(seen, turning * back);
    return combine(b, cross<M>(svd.right, back), basis_, cross<M>(seen, (turning - along) * back));
  }

 private:
  // One pass on the basis. Returns its triangle, without the rounding that elimination leaves
  // below.
  M triangle() {
    Cholesky factor(cross<M>(basis_, basis_));
    is_regular_ = factor.is_definite;
    to_q_adjoint_ = std::move(factor.inverse_adjoint);
    return tabulate<M>(geometry_.p, geometry_.p, [&](Index i, Index j) -> typename M::Scalar {
      return i < j ? factor.upper(i, j) : i == j ? std::real(factor.upper(i, i)) : 0.0;
    });
  }

  // The polar factor of the diagonal blocks. Newton-Schulz steps take a third of an SVD's time.
  M turn() const {
    const double mean = dot(diagonal_, diagonal_) / static_cast<double>(geometry_.p);
    const double spread = norm(plus_identity(cross<M>(diagonal_, diagonal_), -mean));
    // No squared singular value is then over two, and the steps converge under three.
    M blocks = 1 / std::sqrt(std::max(mean, (mean + spread) / 2)) * diagonal_;
    for (double drift2 = infinity; drift2 > rounding_ / tuning::noise_roundings;) {
      const M error = plus_identity(cross<M>(blocks, blocks), -1);
      drift2 = dot(error, error);
      add(blocks, -0.5, blocks * error);
    }
    return blocks;
  }

  const Geometry<M>& geometry_;
  double rounding_;
  Tall basis_;
  M to_q_adjoint_;                // q = basis to_q
  M inverse_adjoint_, diagonal_;  // of r
  bool is_regular_ = false;
};

}  // namespace core
