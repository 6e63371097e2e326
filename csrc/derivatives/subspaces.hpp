// The gradient of the Grassmann log in closed form; the Python file derives it.
#pragma once

#include <optional>

#include "linalg/lobatto.hpp"
#include "log/record.hpp"

namespace core {

// The gradients in the frames x and y, for a cotangent b. There are none at a right angle.
template <class M, class Tall>
std::optional<std::pair<Tall, Tall>> subspace_gradients(const Plan& plan, const Tall& x,
                                                        const Tall& y, const Tall& b) {
  const Index p = x.cols();
  const M overlap = cross<M>(x, y), on_x = cross<M>(x, b), on_y = cross<M>(y, b);
  const Svd<M> svd(overlap);
  if (!(svd.values[svd.weakest(0, p)] > tuning::new_column_roundings * plan.rounding)) return {};
  const Rule& rule = lobatto(tuning::subspace_rule);
  List<double> f(p);
  M close(p, p);  // minus the divided differences of f
  for (size_t k = 0; k < rule.times.size(); ++k) {
    const double node = std::cos(pi / 2 * rule.times[k]), weight = pi / 2 * rule.weights[k];
    const M poles =
        tabulate<M>(1, p, [&](Index, Index i) { return 1 / (1 + svd.values[i] * node); });
    multiply<true>(close, true, weight * node, poles, poles);
    for (Index i = 0; i < p; ++i) f[i] += weight * std::real(poles(0, i));
  }
  const M apart = tabulate<M>(
      p, p, [&](Index i, Index j) { return (f[i] + f[j]) / (svd.values[i] + svd.values[j]); });
  const M seen = svd.left * (adjoint(on_y) - cross<M>(on_x, overlap)) * adjoint(svd.right);
  M scaled = svd.right;
  for (Index i = 0; i < p; ++i) scale_row(scaled, i, f[i]);
  const M c_h = cross<M>(svd.left, scaled);
  const M at_overlap =
      cross<M>(svd.left, (masked(skew(seen), apart) - masked(sym(seen), close)) * svd.right) -
      on_x * c_h;
  const auto tangent = [&](const Tall& own, const Tall& other, const M& across, const M& of_b,
                           const M& of_other, const M& b_seen) {
    Tall gradient = combine(b, of_b, other, of_other);
    add_product(gradient, -1, own, sym(b_seen * of_b + across * of_other));
    return gradient;
  };
  return {{tangent(x, y, overlap, -1 * (c_h * adjoint(overlap)), adjoint(at_overlap), on_x),
           tangent(y, x, adjoint(overlap), c_h, at_overlap, on_y)}};
}

}  // namespace core
