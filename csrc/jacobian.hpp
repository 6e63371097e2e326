// The derivative of a reduced geodesic's end point in its velocity, in the moving frame.
//
// It is the integral over [0, 1] of exp(-tX) dX exp(tX) I + I exp(tB) dB exp(-tB), taken by
// quadrature, so that the exponentials are formed once for all directions. With E the top left
// block of exp(tX), F its integral and G that of F, exp(tX) = [[E, -F R^H], [R F, 1 - R G R^H]].
#pragma once

#include "geodesic.hpp"
#include "iterative.hpp"

namespace core {

template <class M>
class Jacobian {
 public:
  // Up to this reach, cancellation leaves the series of E ten digits.
  static constexpr double longest_reach = 15;

  Jacobian(const Geometry<M>& geometry, Reduced<M> velocity, double accuracy)
      : geometry_(geometry), velocity_(std::move(velocity)) {
    const Rotation rotation(geometry, velocity_);
    const double angle =
        std::max(rotation.reach(), std::abs(geometry.twist()) * norm(velocity_.top));
    is_short_on_grassmannian_ = geometry.blocks() == 1 && angle < 1.2;
    int degree = 1;  // by a bound on the quadrature's error, which is well above the true one
    for (double error = square(angle) / 3;
         !is_short_on_grassmannian_ && error > 5 * accuracy && degree < Lobatto::largest_degree;
         ++degree)
      error *= square(angle / 2) / ((2 * degree + 1) * (2 * degree + 2));
    const Lobatto& rule = Lobatto::of(degree);
    const M one = identity<M>(geometry.p);
    first_weight_ = rule.weights[0];
    nodes_.reserve(degree);
    for (int i = 1; i <= degree; ++i) {
      const double t = rule.times[i];
      nodes_.push_back(
          {t, rule.weights[i], 1, one, t * one, t * t / 2 * one,
           geometry.twist() != 0 ? expm(t * geometry.twist() * velocity_.top, accuracy) : one});
    }
    rotation.series(1, one, 0 * one, accuracy, [&](int k, const M& term) {
      for (Node& node : nodes_) {
        node.power *= node.t;
        add(node.e, node.power, term);
        add(node.f, node.power * node.t / (k + 1), term);
        add(node.g, node.power * node.t * node.t / ((k + 1) * (k + 2)), term);
      }
    });
  }

  // exp(-X) z.
  Reduced<M> unrotate(Reduced<M> z) const {
    Reduced<M> sums = 0 * z;
    add_unrotated(sums, 1, nodes_.back(), z.top, cross<M>(velocity_.rest, z.rest));
    add_product(z.rest, -1, velocity_.rest, sums.rest);
    return {std::move(sums.top), std::move(z.rest)};
  }

  // A change w normal to the whole basis moves the end point by w times this matrix.
  M outside() const { return nodes_.back().f * nodes_.back().twist; }

  // The change of velocity that moves the end point by `gap`, and the relative residual.
  std::pair<Reduced<M>, double> solve(const Reduced<M>& gap, double goal, size_t limit) const {
    if (is_short_on_grassmannian_) return {{0 * gap.top, invert_by_curvature(gap.rest, goal)}, 0};
    return solve_linear(
        keep_horizontal(gap), goal, limit,
        [&](const Reduced<M>& change, double) { return apply(change); },
        [&](const Reduced<M>& z) { return approximate_inverse(geometry_, velocity_, z); });
  }

 private:
  struct Node {
    double t, weight, power;
    M e, f, g, twist;
  };

  // Adds the top of exp(-tX) z, and the factor of -R in its rest, given R^H times z's rest.
  static void add_unrotated(Reduced<M>& sums, double weight, const Node& node, const M& top,
                            const M& seen) {
    multiply<true>(sums.top, true, weight, node.e, top);
    multiply<true>(sums.top, true, weight, node.f, seen);
    multiply<true>(sums.rest, true, weight, node.f, top);
    multiply<true>(sums.rest, true, weight, node.g, seen);
  }

  Reduced<M> apply(const Reduced<M>& change) const {
    const M mixed = cross<M>(velocity_.rest, change.rest), a = 2 * geometry_.alpha * change.top;
    Reduced<M> sums{first_weight_ * change.top, M(geometry_.p, geometry_.p)};
    for (const Node& node : nodes_) {
      M top = a * node.e;
      multiply<true>(top, true, -1, mixed, node.f);
      add_unrotated(sums, node.weight, node, top, mixed * node.e);
      if (geometry_.twist() != 0)
        add_product(sums.top, node.weight * geometry_.twist(), node.twist * change.top,
                    adjoint(node.twist));
    }
    M rest = change.rest * nodes_.back().f;
    add_product(rest, -1, velocity_.rest, sums.rest);
    return keep_horizontal({std::move(sums.top), std::move(rest)});
  }

  // On a symmetric space the inverse is k / sin(k), where k^2 is the curvature operator.
  M invert_by_curvature(M power, double goal) const {
    const M &r = velocity_.rest, speed = cross<M>(r, r);
    M sum = power;
    List<double> terms{1};
    while (terms.back() * norm(power) > goal * norm(sum) && terms.size() < 100) {
      double term = 0, factorial = -1;
      for (size_t j = 1; j <= terms.size(); ++j)
        term += terms[terms.size() - j] / (factorial *= -static_cast<double>(2 * j * (2 * j + 1)));
      const M mixed = cross<M>(r, power);
      power = power * speed;
      add_product(power, 1, r, mixed - 2 * adjoint(mixed));
      add(sum, terms.emplace_back(term), power);
    }
    return sum;
  }

  Reduced<M> keep_horizontal(Reduced<M> gap) const {
    const M& twist = nodes_.back().twist;
    if (geometry_.twist() == 0 || !geometry_.blocks())
      gap.top = geometry_.horizontal(gap.top);
    else
      gap.top = twist * geometry_.horizontal(cross<M>(twist, gap.top * twist)) * adjoint(twist);
    return gap;
  }

  const Geometry<M>& geometry_;
  Reduced<M> velocity_;
  double first_weight_;
  bool is_short_on_grassmannian_;
  List<Node> nodes_;
};

}  // namespace core
