// A geodesic's rotation and twist at the nodes of a quadrature, which its derivatives sum over.
#pragma once

#include "geometry/rotation.hpp"
#include "linalg/lobatto.hpp"

namespace core {

template <class M>
struct Quadrature {
  struct Node {
    double t, weight, power;
    M e, f, g, twist;
  };
  double angle;         // at least the largest of the rotation and the twist
  double first_weight;  // at time zero, which needs no matrices
  List<Node> later;

  Quadrature(const Geometry<M>& geometry, const Rotation<M>& rotation, const M& a, double accuracy)
      : angle(std::max(rotation.reach(), std::abs(geometry.twist()) * norm(a))) {
    int degree = 1;
    for (double error = square(angle) / 3;
         error > tuning::quadrature_slack * accuracy && degree < tuning::largest_core_rule;
         ++degree)
      error *= square(angle / 2) / ((2 * degree + 1) * (2 * degree + 2));
    const Rule& rule = lobatto(degree);
    const M one = identity<M>(geometry.p);
    first_weight = rule.weights[0];
    later.reserve(degree);
    for (int i = 1; i <= degree; ++i) {
      const double t = rule.times[i];
      later.push_back({t, rule.weights[i], 1, one, t * one, t * t / 2 * one, one});
    }
    M twisted = one;
    for (int k = 1; geometry.twist() != 0 && k < tuning::longest_series && norm(twisted) > accuracy;
         ++k) {
      twisted = geometry.twist() / k * (twisted * a);
      for (Node& node : later) add(node.twist, node.power *= node.t, twisted);
    }
    for (Node& node : later) node.power = 1;
    rotation.series(1, one, 0 * one, accuracy, [&](int k, const M& term) {
      const double least = accuracy / norm(term), once = 1.0 / (k + 1), twice = once / (k + 2);
      for (Node& node : later) {
        node.power *= node.t;
        if (node.power > least) add(node.e, node.power, term);
        if (const double f = node.power * node.t * once; f > least) add(node.f, f, term);
        if (const double g = node.power * square(node.t) * twice; g > least) add(node.g, g, term);
      }
    });
  }

  const Node& end() const { return later.back(); }
};

}  // namespace core
