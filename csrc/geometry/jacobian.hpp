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
    angle_ = std::max(rotation.reach(), std::abs(geometry.twist()) * norm(velocity_.top));
    int degree = 1;
    for (double error = square(angle_) / 3;
         error > tuning::quadrature_slack * accuracy && degree < tuning::largest_core_rule;
         ++degree)
      error *= square(angle_ / 2) / ((2 * degree + 1) * (2 * degree + 2));
    const Rule& rule = lobatto(degree);
    const M one = identity<M>(geometry.p);
    first_weight_ = rule.weights[0];
    nodes_.reserve(degree);
    for (int i = 1; i <= degree; ++i) {
      const double t = rule.times[i];
      nodes_.push_back({t, rule.weights[i], 1, one, t * one, t * t / 2 * one, one});
    }
    M twisted = one;
    for (int k = 1; geometry.twist() != 0 && k < tuning::longest_series && norm(twisted) > accuracy;
         ++k) {
      twisted = geometry.twist() / k * (twisted * velocity_.top);
      for (Node& node : nodes_) add(node.twist, node.power *= node.t, twisted);
    }
    for (Node& node : nodes_) node.power = 1;
    rotation.series(1, one, 0 * one, accuracy, [&](int k, const M& term) {
      const double least = accuracy / norm(term), once = 1.0 / (k + 1), twice = once / (k + 2);
      for (Node& node : nodes_) {
        node.power *= node.t;
        if (node.power > least) add(node.e, node.power, term);
        if (const double f = node.power * node.t * once; f > least) add(node.f, f, term);
        if (const double g = node.power * square(node.t) * twice; g > least) add(node.g, g, term);
      }
    });
  }

  double angle() const { return angle_; }

  // exp(-X) z.
  Reduced<M> unrotate(Reduced<M> z) const {
    const Node& end = nodes_.back();
    const M seen = cross<M>(velocity_.rest, z.rest);
    add_product(z.rest, -1, velocity_.rest, cross<M>(end.f, z.top) + cross<M>(end.g, seen));
    return {cross<M>(end.e, z.top) + cross<M>(end.f, seen), std::move(z.rest)};
  }

  // A change w normal to the whole basis moves the end point by w times this matrix.
  M outside() const { return nodes_.back().f * nodes_.back().twist; }

  // The change of velocity that moves the end point by `gap`, and the relative residual.
  std::pair<Reduced<M>, double> solve(const Reduced<M>& gap, double goal,
                                      double largest_gain = infinity) const {
    const double error = series_error(geometry_, angle_);
    if (error <= goal)
      return {approximate_inverse(geometry_, velocity_, keep_horizontal(gap)), error};
    const Reduced<M>* wanted = nullptr;
    return solve_linear(
        keep_horizontal(gap), goal,
        [&](const Reduced<M>& change, double allowed_error) {
          return error <= allowed_error ? *wanted : apply(change);
        },
        [&](const Reduced<M>& z) {
          return approximate_inverse(geometry_, velocity_, *(wanted = &z));
        },
        largest_gain);
  }

 private:
  struct Node {
    double t, weight, power;
    M e, f, g, twist;
  };

  Reduced<M> apply(const Reduced<M>& change) const {
    const M mixed = cross<M>(velocity_.rest, change.rest), a = 2 * geometry_.alpha * change.top;
    Reduced<M> sums{first_weight_ * change.top, M(geometry_.p, geometry_.p)};
    for (const Node& node : nodes_) {
      const M pulled = cross<M>(mixed, node.f);
      M top = a * node.e - pulled;
      multiply<true>(sums.rest, true, node.weight, node.f, top);
      multiply<true>(sums.rest, true, node.weight, node.g, mixed * node.e);
      multiply<true>(sums.top, true, node.weight, node.e, std::move(top) - pulled);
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
  double first_weight_, angle_;
  List<Node> nodes_;
};

}  // namespace core
