// The rotation that drives a geodesic, from a Taylor series of p x p matrices.
#pragma once

#include "geometry/metric.hpp"

namespace core {

constexpr auto reciprocals = [] {
  std::array<double, tuning::longest_series + 1> table{};
  for (int k = 1; k <= tuning::longest_series; ++k) table[k] = 1.0 / k;
  return table;
}();

// The generator X = [[a, -up], [down, 0]]. In an orthonormal basis, down is R and up is R^H.
template <class M>
class Rotation {
 public:
  INLINE Rotation(M a, M up, M down)
      : a_(std::move(a)), up_(std::move(up)), down_(std::move(down)), speed_(up_ * down_) {
    const double turn = std::sqrt(dot(a_, a_) * M::planes / 2) / 2;
    turns_ = turn != 0;
    reach_ = turn + std::sqrt(square(turn) + norm(speed_));
  }
  INLINE Rotation(const Geometry<M>& geometry, const Reduced<M>& v)
      : Rotation(2 * geometry.alpha * v.top, adjoint(v.rest), v.rest) {}

  double reach() const { return reach_; }
  // Calls `use` with each degree from one on, and its term in the top rows of exp(t X) z. Takes
  // z's top, and `up` times its rest.
  template <class Use>
  INLINE void series(double t, M term, M next, double accuracy, Use use) const {
    const double angle = std::abs(t) * reach_;
    scale(next, -t);
    M later = term;
    for (int k = 1; k < tuning::longest_series; ++k) {
      const double step = t * reciprocals[k];
      if (turns_) add_product(next, step, a_, term);
      use(k, next);
      multiply<false>(later, false, -step * t * reciprocals[k + 1], speed_, term);
      if (k % 2 == 0 &&
          dot(next, next) * square(angle) + dot(later, later) * (k * k) < square(accuracy * k / 2))
        return;
      term.exchange(next);
      next.exchange(later);
    }
  }
  // exp(t X) z. The other rows are the integral of the top ones. `outside` is added to `up` times
  // those rows, for a part of z that they cannot hold.
  Reduced<M> apply(double t, Reduced<M> z, double accuracy, const M* outside = nullptr) const {
    const double needed = std::abs(t) * reach_ / tuning::longest_piece;
    const int pieces = needed < tuning::most_transport_pieces ? 1 + static_cast<int>(needed) : 1;
    for (int piece = 0; piece < pieces; ++piece) {
      M integral = z.top;
      series(t / pieces, z.top, outside ? up_ * z.rest + *outside : up_ * z.rest, accuracy,
             [&](int k, const M& term) __attribute__((always_inline)) {
               add(z.top, 1, term);
               add(integral, reciprocals[k + 1], term);
             });
      add_product(z.rest, t / pieces, down_, integral);
    }
    return z;
  }

 private:
  M a_, up_, down_, speed_;
  bool turns_;
  double reach_;  // at least the largest angle
};

}  // namespace core
