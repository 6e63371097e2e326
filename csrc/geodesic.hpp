// Geodesics in an orthonormal basis [x q], as in geometry/reduced.py.
#pragma once

#include "factors.hpp"

namespace core {

constexpr double largest_angle = 30;
constexpr auto reciprocals = [] {
  std::array<double, 101> table{};
  for (int k = 1; k <= 100; ++k) table[k] = 1.0 / k;
  return table;
}();

// A (p + k) x p matrix: a frame, or a velocity [A; R]. Rows of `rest` past k are zero.
template <class M>
struct Reduced {
  M top, rest;

  static Reduced origin(Index p) { return {identity<M>(p), M(p, p)}; }
  INLINE Reduced operator*(const M& right) const { return {top * right, rest * right}; }
  friend INLINE double dot(const Reduced& a, const Reduced& b) {
    return dot(a.top, b.top) + dot(a.rest, b.rest);
  }
  friend INLINE void add(Reduced& a, double factor, const Reduced& b) {
    add(a.top, factor, b.top);
    add(a.rest, factor, b.rest);
  }
  friend INLINE void scale(Reduced& a, double factor) {
    scale(a.top, factor);
    scale(a.rest, factor);
  }
};

template <class M>
M cross(const Reduced<M>& a, const Reduced<M>& b) {
  M product = cross<M>(a.top, b.top);
  multiply<true>(product, true, 1, a.rest, b.rest);
  return product;
}
template <class M>
void add_product(Reduced<M>& c, double factor, const Reduced<M>& a, const M& b) {
  add_product(c.top, factor, a.top, b);
  add_product(c.rest, factor, a.rest, b);
}
template <class M>
Reduced<M> orthonormalise(const Reduced<M>& a) {
  const Cholesky factor(cross(a, a));
  return a * ((factor.is_definite ? 1 : NAN) * adjoint(factor.inverse_adjoint));
}

template <class M>
struct Geometry {
  using Tall = typename M::Large;
  Index n, p, k = std::min(p, n - p);
  double alpha;
  std::vector<Index> edges{0};  // of the blocks
  M inside{p, p};               // ones on the diagonal blocks

  Geometry(Index rows, Index cols, double metric, const std::vector<Index>& blocks)
      : n(rows), p(cols), alpha(metric) {
    for (const Index width : blocks) {
      for (Index i = 0; i < width * width; ++i)
        inside.set(edges.back() + i / width, edges.back() + i % width, 1);
      edges.push_back(edges.back() + width);
    }
  }
  Index blocks() const { return static_cast<Index>(edges.size()) - 1; }
  double twist() const { return blocks() == 1 ? 0 : 1 - 2 * alpha; }
  M diagonal_blocks(M a) const { return masked(std::move(a), inside); }
  INLINE M horizontal(const M& a) const {
    M result = skew(a);
    if (blocks()) add(result, -1, diagonal_blocks(result));
    return result;
  }
  double inner(const Reduced<M>& v, const Reduced<M>& w) const {
    return alpha * dot(v.top, w.top) + dot(v.rest, w.rest);
  }
  // The tangent part of u at x, with its part along x scaled by `weight`.
  Tall project(const Tall& x, Tall u, double weight = 1) const {
    const M along = cross<M>(x, u);
    add_product(u, 1, x, weight * horizontal(along) - along);
    return u;
  }
};

// The generator X = [[a, -up], [down, 0]]. In an orthonormal basis, down is R and up is R^H.
template <class M>
class Rotation {
 public:
  INLINE Rotation(M a, M up, M down)
      : a_(std::move(a)), up_(std::move(up)), down_(std::move(down)), speed_(up_ * down_) {
    const double turn = std::sqrt(dot(a_, a_) * M::planes / 8);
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
    for (int k = 1; k < 100; ++k) {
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
  // exp(t X) z. The other rows are the integral of the top ones.
  Reduced<M> apply(double t, Reduced<M> z, double accuracy) const {
    const double angle = std::abs(t) * reach_;  // over 6 radians the terms would cancel
    const int pieces = angle < 1e3 ? 1 + static_cast<int>(angle / 6) : 1;
    for (int piece = 0; piece < pieces; ++piece) {
      M integral = z.top;
      series(t / pieces, z.top, up_ * z.rest, accuracy,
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

template <class M>
struct Gap {
  Reduced<M> vector;  // from the end point towards the target, in the moving frame
  double residual;
  double slide;  // how far a flag's blocks had to turn to meet the target's
};

template <class M>
Gap<M> end_gap(const Geometry<M>& geometry, const Reduced<M>& velocity, const Reduced<M>& target,
               double accuracy) {
  Reduced<M> seen = Rotation(geometry, velocity).apply(-1, target, accuracy);
  double slide = 0;
  if (geometry.twist() != 0 || geometry.blocks()) {
    M undo = geometry.twist() != 0 ? expm(-geometry.twist() * velocity.top, accuracy)
                                   : identity<M>(geometry.p);
    if (geometry.blocks()) {
      const M alignment = geometry.diagonal_blocks(undo * seen.top);
      slide = norm(plus_identity(alignment, -1));
      undo = cross<M>(alignment, undo);
    }
    seen = seen * undo;
  }
  seen.top = plus_identity(std::move(seen.top), -1);
  const double residual = norm(seen);
  seen.top = skew(seen.top);
  return {std::move(seen), residual, slide};
}

// The coefficients [A; C] of the log to this very frame, to third order.
template <class M>
Reduced<M> aligned_series_log(const Geometry<M>& geometry, const M& overlap) {
  const double alpha = geometry.alpha;
  const M k = skew(overlap), d = plus_identity(k - overlap), k2 = k * k;
  M c = plus_identity(d * plus_identity(0.18 * d, 1.0 / 3));
  add(c, alpha - 1, k);
  add(c, (1 - alpha) * (2 - alpha) / 3, k2);
  return {geometry.horizontal(k * plus_identity((1 - 2 * alpha / 3) * d + (1 - alpha) / 3 * k2)),
          std::move(c)};
}

template <class M>
Reduced<M> series_log(const Geometry<M>& geometry, const M& overlap) {
  if (!geometry.blocks()) return aligned_series_log(geometry, overlap);
  M alignment = adjoint(geometry.diagonal_blocks(overlap));
  for (int i = 0; i < 4; ++i) alignment = newton_schulz_step(alignment);
  Reduced<M> log = aligned_series_log(geometry, overlap * alignment);
  return {std::move(log.top), alignment * log.rest};
}

// Too small to matter, but it gives a singular overlap a full set of singular vectors.
template <class M>
Svd<M> block_svd(const Geometry<M>& geometry, const M& overlap) {
  return Svd<M>(
      geometry.diagonal_blocks(overlap + 4 * epsilon * fixed_noise<M>(geometry.p, geometry.p, 0)));
}

template <class M>
Reduced<M> grassmann_log(const Geometry<M>& geometry, const M& overlap, double accuracy) {
  // C = h(1 - M^H M) M^H, for h(sin^2 t) = t / (sin t cos t). Its series is cheaper than an SVD.
  const M sines = plus_identity(-1 * cross<M>(overlap, overlap)), sines2 = sines * sines;
  if (const double ratio = std::sqrt(norm(sines2)); ratio < 0.6) {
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

// The change of velocity that nearly closes `gap`; geometry/preconditioner.py derives the series.
template <class M>
Reduced<M> approximate_inverse(const Geometry<M>& geometry, const Reduced<M>& velocity,
                               Reduced<M> gap) {
  const double spread = std::min(3.0, dot(velocity, velocity) / static_cast<double>(geometry.p));
  const bool diverges = geometry.alpha > 1 && square(geometry.alpha) * spread > 0.7;
  const double alpha = diverges ? 1 : geometry.alpha;
  const M a = geometry.alpha / alpha * velocity.top, &r = velocity.rest;
  const auto turn = [&](const Reduced<M>& z, double weight) __attribute__((always_inline)) {
    M mixed = -1 * cross<M>(r, z.rest);
    add_product(mixed, weight, a, z.top);
    return mixed;
  };
  const auto add_leave = [&](M& sum, const Reduced<M>& z) __attribute__((always_inline)) {
    add_product(sum, alpha, r, z.top);
    add_product(sum, -alpha, z.rest, a);
  };
  Reduced<M> torsion{skew(turn(gap, 4 * alpha - 1)), M(geometry.p, geometry.p)};
  add_leave(torsion.rest, gap);
  const Reduced<M> half = 0.5 * torsion + gap;
  Reduced<M> curvature{M(geometry.p, geometry.p), half.rest * cross<M>(r, r)};
  M lean = cross<M>(half.rest, r);
  if (alpha != 0.5) {
    const M b = 2 * (1 - 2 * alpha) * skew(turn(half, 2 * alpha));
    add(lean, 1, b);
    curvature.top = -2 * skew(a * b);
  }
  add_product(curvature.rest, -1, r, lean);
  scale(curvature,
        (1 + 0.04 * spread + 0.5 * std::max(1 - alpha, 0.0) * std::min(spread, 1.0)) / 6);
  add(gap, 1, torsion);
  add(gap, 1, curvature);
  scale(torsion, (1 + 0.08 * spread) / 3);
  add(torsion, 0.5, curvature);
  add(gap.top, 1, turn(torsion, 4 * alpha - 1));
  if (geometry.blocks()) {
    const M slide = (1 + 0.5 * std::min(spread, 1.0)) * geometry.diagonal_blocks(skew(gap.top));
    add_product(gap.top, -1, a, slide);
    add(torsion.top, -1, slide);
  }
  add_leave(gap.rest, torsion);
  return {geometry.horizontal(gap.top), std::move(gap.rest)};
}

// The geodesic from x along u on n x p matrices, in the basis [x N] for the normal part N of u.
template <class M>
class Geodesic {
 public:
  using Tall = typename M::Large;
  Geodesic(const Geometry<M>& geometry, const Tall& x, const Tall& u, double t = 1)
      : geometry_(geometry),
        x_(x),
        u_(u),
        along_(cross<M>(x, u)),
        a_(geometry.horizontal(along_)),
        speed_(cross<M>(u, u) - cross<M>(along_, along_)) {
    const Rotation rotation(2 * geometry.alpha * a_, speed_, identity<M>(geometry.p));
    end_ = rotation.apply(t, Reduced<M>::origin(geometry.p), epsilon);
    if (geometry.twist() != 0) end_ = end_ * expm(t * geometry.twist() * a_, epsilon);
  }
  Tall point() const { return lift(end_); }
  Tall velocity() const {
    Reduced<M> slope{2 * geometry_.alpha * (a_ * end_.top) - speed_ * end_.rest, end_.top};
    add_product(slope, geometry_.twist(), end_, a_);
    return lift(slope);
  }

 private:
  Tall lift(const Reduced<M>& z) const {
    Tall result = u_ * z.rest;
    add_product(result, 1, x_, z.top - along_ * z.rest);
    return result;
  }

  const Geometry<M>& geometry_;
  const Tall &x_, &u_;
  M along_, a_, speed_;
  Reduced<M> end_;
};

}  // namespace core
