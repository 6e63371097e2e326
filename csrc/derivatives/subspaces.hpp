// The gradient of the Grassmann log in closed form; the Python file derives it.
#pragma once

#include <optional>

#include "linalg/lobatto.hpp"
#include "log/record.hpp"

namespace core {

// What the gradient takes from the overlap M = x^H y alone.
template <class M>
class SubspaceLog {
 public:
  explicit SubspaceLog(M x_on_y) : overlap(std::move(x_on_y)), svd_(overlap) {
    const Index p = overlap.cols();
    const Rule& rule = lobatto(tuning::subspace_rule);
    static const auto nodes = quarter_circle(rule);
    List<double> f(p);
    close_ = M(p, p);
    for (size_t k = 0; k < rule.times.size(); ++k) {
      const double node = nodes[k], weight = pi / 2 * rule.weights[k];
      const M poles =
          tabulate<M>(1, p, [&](Index, Index i) { return 1 / (1 + svd_.values[i] * node); });
      multiply<true>(close_, true, weight * node, poles, poles);
      for (Index i = 0; i < p; ++i) f[i] += weight * std::real(poles(0, i));
    }
    apart_ = tabulate<M>(
        p, p, [&](Index i, Index j) { return (f[i] + f[j]) / (svd_.values[i] + svd_.values[j]); });
    M scaled = svd_.right;
    for (Index i = 0; i < p; ++i) scale_row(scaled, i, f[i]);
    c_h = cross<M>(svd_.left, scaled);
  }

  double least_cosine() const { return svd_.values[svd_.weakest(0, overlap.cols())]; }

  // The gradient of <b, N C> in M, through C alone, given b^H N for the normal part N of y.
  M through_coefficients(const M& b_on_normal) const {
    const M seen = svd_.left * b_on_normal * adjoint(svd_.right);
    return cross<M>(svd_.left,
                    (masked(skew(seen), apart_) - masked(sym(seen), close_)) * svd_.right);
  }

  M overlap, c_h;

 private:
  static std::array<double, tuning::subspace_rule + 1> quarter_circle(const Rule& rule) {
    std::array<double, tuning::subspace_rule + 1> cosines{};
    for (size_t k = 0; k < cosines.size(); ++k) cosines[k] = std::cos(pi / 2 * rule.times.at(k));
    return cosines;
  }

  Svd<M> svd_;
  M apart_, close_;  // the latter is minus the divided differences of f
};

// The part of b of_b + other of_other that is tangent at `own`, given own^H b and own^H other.
template <class M, class Tall>
Tall tangent_combination(const Tall& own, const Tall& b, const M& on_b, const M& of_b,
                         const Tall& other, const M& on_other, const M& of_other) {
  Tall gradient = combine(b, of_b, other, of_other);
  add_product(gradient, -1, own, sym(on_b * of_b + on_other * of_other));
  return gradient;
}

// The gradients in the frames x and y, for a cotangent b. There are none at a right angle.
template <class M, class Tall>
std::optional<std::pair<Tall, Tall>> subspace_gradients(const Plan& plan, const Tall& x,
                                                        const Tall& y, const Tall& b) {
  const SubspaceLog<M> log(cross<M>(x, y));
  if (!(log.least_cosine() > tuning::new_column_roundings * plan.rounding)) return {};
  const M &overlap = log.overlap, on_x = cross<M>(x, b), on_y = cross<M>(y, b);
  const M at_overlap =
      log.through_coefficients(adjoint(on_y) - cross<M>(on_x, overlap)) - on_x * log.c_h;
  return {{tangent_combination(x, b, on_x, -1 * (log.c_h * adjoint(overlap)), y, overlap,
                               adjoint(at_overlap)),
           tangent_combination(y, b, on_y, log.c_h, x, adjoint(overlap), at_overlap)}};
}

}  // namespace core
