// The derivative of a reduced geodesic's end point in its velocity, by quadrature.
#pragma once

#include "geometry/preconditioner.hpp"
#include "geometry/quadrature.hpp"
#include "geometry/reduced.hpp"
#include "linalg/secants.hpp"

namespace core {

template <class M>
class Jacobian {
 public:
  Jacobian(const Geometry<M>& geometry, Reduced<M> velocity, double accuracy)
      : geometry_(geometry),
        velocity_(std::move(velocity)),
        nodes_(geometry, {geometry, velocity_}, velocity_.top, accuracy) {}

  double angle() const { return nodes_.angle; }

  // exp(-X) z.
  Reduced<M> unrotate(Reduced<M> z) const {
    const auto& end = nodes_.end();
    const M seen = cross<M>(velocity_.rest, z.rest);
    add_product(z.rest, -1, velocity_.rest, cross<M>(end.f, z.top) + cross<M>(end.g, seen));
    return {cross<M>(end.e, z.top) + cross<M>(end.f, seen), std::move(z.rest)};
  }

  // A change w normal to the whole basis moves the end point by w times this matrix.
  M outside() const { return nodes_.end().f * nodes_.end().twist; }

  // The change of velocity that moves the end point by `gap`, and the relative residual.
  std::pair<Reduced<M>, double> solve(const Reduced<M>& gap, double goal,
                                      double largest_gain = infinity) const {
    const double error = series_error(geometry_, angle());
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
  Reduced<M> apply(const Reduced<M>& change) const {
    const M mixed = cross<M>(velocity_.rest, change.rest), a = 2 * geometry_.alpha * change.top;
    Reduced<M> sums{nodes_.first_weight * change.top, M(geometry_.p, geometry_.p)};
    for (const auto& node : nodes_.later) {
      const M pulled = cross<M>(mixed, node.f);
      M top = a * node.e - pulled;
      multiply<true>(sums.rest, true, node.weight, node.f, top);
      multiply<true>(sums.rest, true, node.weight, node.g, mixed * node.e);
      multiply<true>(sums.top, true, node.weight, node.e, std::move(top) - pulled);
      if (geometry_.twist() != 0)
        add_product(sums.top, node.weight * geometry_.twist(), node.twist * change.top,
                    adjoint(node.twist));
    }
    M rest = change.rest * nodes_.end().f;
    add_product(rest, -1, velocity_.rest, sums.rest);
    return keep_horizontal({std::move(sums.top), std::move(rest)});
  }

  Reduced<M> keep_horizontal(Reduced<M> gap) const {
    const M& twist = nodes_.end().twist;
    if (geometry_.twist() == 0 || !geometry_.blocks())
      gap.top = geometry_.horizontal(gap.top);
    else
      gap.top = twist * geometry_.horizontal(cross<M>(twist, gap.top * twist)) * adjoint(twist);
    return gap;
  }

  const Geometry<M>& geometry_;
  Reduced<M> velocity_;
  Quadrature<M> nodes_;
};

}  // namespace core
