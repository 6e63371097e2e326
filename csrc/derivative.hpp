// What happens along a known geodesic between n x p frames: the adjoint of the inverse of Exp's
// differential, as in solvers/derivatives/differential.py, and parallel transport.
#pragma once

#include "shooting.hpp"

namespace core {

// A tangent u in a basis [x q] that holds it.
template <class M>
struct Tangent {
  using Tall = typename M::Large;
  const Tall& x;
  Tall q;
  Reduced<M> velocity;

  Tangent(const Geometry<M>& geometry, const Tall& base, Tall u) : x(base) {
    const M along = cross<M>(x, u);
    add_product(u, -1, x, along);
    if (geometry.n > 2 * geometry.p) {
      // The ridge shortens q where u vanishes; it then stands for a basis of a larger space.
      const M gram = cross<M>(u, u);
      if (Cholesky factor(plus_identity(gram, 4 * epsilon * (norm(gram) + epsilon)));
          factor.is_definite) {
        q = u * adjoint(factor.inverse_adjoint);
        velocity = {geometry.horizontal(along), std::move(factor.upper)};
        return;
      }
    }
    q = complement(x, u);
    velocity = {geometry.horizontal(along), cross<M>(q, u)};
  }
  Reduced<M> coordinates(const Tall& b) const { return {cross<M>(x, b), cross<M>(q, b)}; }
  // [x q] inside + (the part of b outside the basis) outside.
  Tall lift(Reduced<M> inside, const Tall& b, const Reduced<M>& b_coordinates,
            const M& outside) const {
    add_product(inside, -1, b_coordinates, outside);
    Tall result = b * outside;
    add_product(result, 1, x, inside.top);
    add_product(result, 1, q, inside.rest);
    return result;
  }
};

// The gradient in v of <cotangent, Omega(v) point>, for the rotation Omega(v) that moves x by v.
template <class M>
Reduced<M> turn_pullback(const Reduced<M>& cotangent, const Reduced<M>& point) {
  Reduced<M> gradient = -1 * (point * adjoint(cotangent.top));
  add_product(gradient.rest, 1, cotangent.rest, adjoint(point.top));
  return {skew(gradient.top), std::move(gradient.rest)};
}

// The adjoint is the inverse differential of the reversed geodesic, with the metric at both ends.
template <class M>
class Pullback : public Tangent<M> {
 public:
  using Tall = typename M::Large;
  Pullback(const Geometry<M>& geometry, const Plan& plan, const Tall& base, Tall u)
      : Tangent<M>(geometry, base, std::move(u)),
        geometry_(geometry),
        plan_(plan),
        twist_(geometry.twist() != 0 ? expm(geometry.twist() * this->velocity.top, epsilon)
                                     : identity<M>(geometry.p)),
        reversed_(geometry, turned(-1 * this->velocity, 1), plan.derivative_goal / 10),
        outside_(geometry.p, geometry.p) {
    end_ = rotate(Reduced<M>::origin(geometry.p) * twist_);
    if (!(Rotation(geometry, this->velocity).reach() < Jacobian<M>::longest_reach))
      throw Declined();
    if (geometry.n <= 2 * geometry.p) return;
    const M factor = reversed_.outside();
    const Cholesky gram(cross<M>(factor, factor));
    M inverse = cross<M>(gram.inverse_adjoint, gram.inverse_adjoint * adjoint(factor));
    if (!gram.is_definite || norm(inverse) > 1e3) {  // too ill-conditioned for its Gram matrix
      Svd<M> svd(factor);
      for (Index i = 0; i < geometry.p; ++i) scale_row(svd.left, i, 1 / svd.values[i]);
      inverse = cross<M>(svd.right, svd.left);
    }
    blow_up_ = std::isfinite(norm(inverse))
                   ? std::max(plan.rounding, plan.derivative_goal / 1000) * norm(inverse)
                   : infinity;
    if (blow_up_ <= plan.derivative_limit) outside_ = std::move(inverse);
  }

  // The image of a cotangent's coordinates, and the relative residual if that missed the goal.
  std::pair<Reduced<M>, double> solve(const Reduced<M>& coordinates, double goal) const {
    const Reduced<M> gap = turned(coordinates, 1 / geometry_.alpha);
    auto [change, residual] = reversed_.solve(gap, goal, 300);
    // The solve cannot see the input's rounding, which a nearly singular system magnifies.
    residual = std::max({residual, plan_.rounding * norm(change) / (norm(gap) + 1e-300)});
    change.top = geometry_.alpha * (twist_ * change.top);
    return {rotate(std::move(change)), std::max(residual > goal ? residual : 0, blow_up_)};
  }

  Tall target_gradient(const Reduced<M>& inside, const Tall& b, const Reduced<M>& coordinates,
                       const Tall& y) const {
    if (!geometry_.blocks()) return this->lift(inside, b, coordinates, outside_);
    const M alignment = geometry_.diagonal_blocks(cross(end_, this->coordinates(y)));
    return this->lift(inside * alignment, b, coordinates, outside_ * alignment);
  }
  // The log commutes with rotations, so moving x by v changes it by Omega(v) u less the inverse
  // differential of Omega(v) z, for the end point z.
  Tall base_gradient(const Reduced<M>& inside, const Tall& b, const Reduced<M>& coordinates) const {
    const auto [within, beyond] = end_gradient(inside);
    return this->lift(turn_pullback(coordinates, this->velocity) - within, b, coordinates,
                      adjoint(this->velocity.top) - beyond);
  }
  // The gradient of that second term, as the `inside` and the `outside` of a `lift`.
  std::pair<Reduced<M>, M> end_gradient(const Reduced<M>& inside) const {
    return {turn_pullback(inside, end_), outside_ * adjoint(end_.top)};
  }

 private:
  // diag(factor exp(-B), 1) z exp(B).
  Reduced<M> turned(Reduced<M> z, double factor) const {
    if (geometry_.twist() != 0) z = Reduced<M>{cross<M>(twist_, z.top), z.rest} * twist_;
    scale(z.top, factor);
    return z;
  }
  // exp(X) z, from the reversed geodesic's rotation, which is exp(-X) in a turned basis.
  Reduced<M> rotate(Reduced<M> z) const {
    if (geometry_.twist() != 0) z.top = cross<M>(twist_, z.top);
    z = reversed_.unrotate(std::move(z));
    if (geometry_.twist() != 0) z.top = twist_ * z.top;
    return z;
  }

  const Geometry<M>& geometry_;
  const Plan& plan_;
  M twist_;
  Jacobian<M> reversed_;
  M outside_;
  Reduced<M> end_;
  double blow_up_ = 0;
};

// v carried to Exp_x(u). The equation of geometry/transport.py is summed by Taylor's series, with
// the normal part r in the basis q.
template <class M, class Tall>
Tall parallel_transport(const Geometry<M>& geometry, const Tall& x, const Tall& u, const Tall& v) {
  const Tangent<M> tangent(geometry, x, u);
  const M &big_a = tangent.velocity.top, &big_r = tangent.velocity.rest;
  const double alpha = geometry.alpha, twist = geometry.twist();
  const double rate = std::sqrt(norm(big_a * big_a)) * (1 + std::abs(1 - alpha) + std::abs(twist)) +
                      std::sqrt(alpha * norm(cross<M>(big_r, big_r)));
  const int steps = 1 + static_cast<int>(rate / 3);
  const Reduced<M> coordinates = tangent.coordinates(v);
  Reduced<M> state{geometry.horizontal(coordinates.top), coordinates.rest};
  const M b = twist / steps * big_a, one_step = expm(b, epsilon);
  M turned_r = big_r;
  for (int step = 0; step < steps; ++step, turned_r = turned_r * one_step) {
    Job::poll();
    List<M> pulls{turned_r};  // the series of R exp(tB)
    List<Reduced<M>> terms{state};
    for (int k = 1; k < 60 && norm(terms.back()) > epsilon * norm(state); ++k) {
      Reduced<M> slope{-1 * (big_a * terms.back().top), (1 - alpha) * (terms.back().rest * big_a)};
      for (size_t j = 0; j < pulls.size(); ++j) {
        multiply<true>(slope.top, true, 1, pulls[j], terms[k - 1 - j].rest);
        add_product(slope.rest, -alpha, pulls[j], terms[k - 1 - j].top);
      }
      if (norm(pulls.back()) * norm(b) > epsilon)
        pulls.push_back(1.0 / static_cast<double>(pulls.size()) * (pulls.back() * b));
      terms.push_back(1.0 / (k * steps) *
                      Reduced<M>{geometry.horizontal(slope.top), std::move(slope.rest)});
      add(state, 1, terms.back());
    }
  }
  state.top = expm(twist * big_a, epsilon) * state.top;
  return tangent.lift(Rotation(geometry, tangent.velocity).apply(1, state, epsilon), v, coordinates,
                      expm((1 - alpha) * big_a, epsilon));
}

}  // namespace core
