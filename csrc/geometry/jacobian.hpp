// The derivative of a reduced geodesic's end point in its velocity, by quadrature.
#pragma once

#include "geometry/preconditioner.hpp"
#include "geometry/reduced.hpp"
#include "linalg/lobatto.hpp"
#include "linalg/secants.hpp"

namespace core {

template <class M>
class Jacobian {
 public:
  Jacobian(const Geometry<M>& geometry, Reduced<M> velocity, double accuracy)
      : geometry_(geometry), velocity_(std::move(velocity)) {
    const Rotation rotation(geometry, velocity_);
    const double angle =
        std::max(rotation.reach(), std::abs(geometry.twist()) * norm(velocity_.top));
    int degree = 1;
    for (double error = square(angle) / 3;
         error > tuning::quadrature_slack * accuracy && degree < tuning::largest_core_rule;
         ++degree)
      error *= square(angle / 2) / ((2 * degree + 1) * (2 * degree + 2));
    const Rule& rule = lobatto(degree);
    const M one = identity<M>(geometry.p);
    first_weight_ = rule.weights[0];
    nodes_.reserve(degree);
    for (int i = 1; i <= degree; ++i) {
      const double t = rule.times[i];
      nodes_.push_back({t, rule.weights[i], 1, one, t * one, t * t / 2 * one,
                        geometry.twist() != 0
                            ? skew_expm(t * geometry.twist() * velocity_.top, accuracy)
                            : one});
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
  std::pair<Reduced<M>, double> solve(const Reduced<M>& gap, double goal,
                                      double largest_gain = infinity) const {
    return solve_linear(
        keep_horizontal(gap), goal, [&](const Reduced<M>& change, double) { return apply(change); },
        [&](const Reduced<M>& z) { return approximate_inverse(geometry_, velocity_, z); },
        largest_gain);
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
  List<Node> nodes_;
};

}  // namespace core
