// The operations, with the inputs and the results of their references in solvers/.
#pragma once

#include "binding/loading.hpp"
#include "derivatives/differential.hpp"
#include "derivatives/subspaces.hpp"
#include "geometry/pullback.hpp"
#include "geometry/transport.hpp"
#include "linalg/eigh.hpp"
#include "log/stages.hpp"

namespace core {

inline double step_accuracy(const Plan& plan) {
  return std::max(epsilon, plan.rounding / tuning::step_margin);
}

// A quadrature's series is not taken in pieces, so past this angle its terms cancel.
inline double longest_quadrature(const Plan& plan) {
  return plan.rounding > epsilon ? tuning::longest_core_jacobian : tuning::longest_piece;
}

// Whether u^H u, summed in u's own precision, is exact enough for its geodesic.
template <class M, class Tall>
bool is_short(const Geometry<M>& geometry, const Tall& u) {
  return geometry.stretch() * norm(u) <
         (std::is_same_v<Tall, Single> ? tuning::halved_angle : tuning::largest_angle);
}

template <class M>
void exps(Call& call, const Geometry<M>& geometry) {
  const bool carries = call.inputs.size() > 2;
  const Batch xs = call.input(0), us = call.input(1), vs = call.input(carries ? 2 : 1);
  const Batch ends = call.matrices(call.shape, call.n);
  const Batch carried = carries ? call.matrices(call.shape, call.n) : ends;
  const double accuracy = step_accuracy(call.plan);
  run_in_own_precision<M>(call, call.shape, [&](Index item, const auto& blank) {
    using Tall = std::decay_t<decltype(blank)>;
    const Tall u = us.load<Tall>(item);
    if (!is_short(geometry, u)) return false;
    const Tall y = exp(geometry, load_frame<M, Tall>(xs, item, call.plan.step_slack), u, accuracy);
    ends.store(item, y);
    if (carries) carried.store(item, geometry.project(y, vs.load<Tall>(item)));
    return true;
  });
}

template <class M>
void exp_gradients(Call& call, const Geometry<M>& geometry, bool wants_x) {
  const Batch xs = call.input(0), us = call.input(1), bs = call.input(3);
  const Batch at_x = call.matrices(call.shape, wants_x ? call.n : 0);
  const Batch at_u = call.matrices(call.shape, call.n);
  run_in_own_precision<M>(call, call.shape, [&](Index item, const auto& blank) {
    using Tall = std::decay_t<decltype(blank)>;
    const Tall u = us.load<Tall>(item);
    if (!is_short(geometry, u)) return false;
    const Tall x = xs.load<Tall>(item), b = bs.load<Tall>(item);
    const ExpPullback pullback(geometry, x, u, b, call.plan.rounding / 2);
    if (!(pullback.angle() < longest_quadrature(call.plan))) throw Declined();
    if (wants_x) at_x.store(item, pullback.at_x());
    at_u.store(item, pullback.at_u());
    return true;
  });
}

template <class M>
void eigenpairs(Call& call, const Geometry<M>&) {
  using Square = typename M::Large;
  require(call.n == call.p, "The core was given matrices that are not square.");
  const Batch as = call.input(0), all_values = call.matrices(call.shape, 1);
  const Batch all_vectors = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    const Eigh<Square> found(as.load<Square>(item));
    if (!found.has_converged) throw Declined();
    Square values(1, call.n), vectors(call.n, call.n);
    const List<Index> order = found.order();
    for (Index j = 0; j < call.n; ++j) {
      values.set(0, j, found.values[order[j]]);
      for (Index i = 0; i < call.n; ++i) vectors.set(i, j, conjugate(found.left(order[j], i)));
    }
    all_values.store(item, values), all_vectors.store(item, vectors);
  });
}

template <class M>
void drifts(Call& call, const Geometry<M>&) {
  const Batch xs = call.input(0);
  const Numbers norms = call.reals(call.shape);
  run_in_own_precision<M>(call, call.shape, [&](Index item, auto x) {
    x = xs.load<decltype(x)>(item);
    norms.store(item, norm(plus_identity(cross<M>(x, x), -1)));
    return true;
  });
}

template <class M>
void squared_norms(Call& call, const Geometry<M>& geometry, double alpha) {
  const Batch xs = call.input(0), us = call.input(1);
  const Numbers squares = call.reals(call.shape);
  run_in_own_precision<M>(call, call.shape, [&](Index item, auto u) {
    u = us.load<decltype(u)>(item);
    const M along = cross<M>(xs.load<decltype(u)>(item), u);
    squares.store(item, dot(u, u) + (geometry.blocks() == 1 ? 0 : alpha - 1) * dot(along, along));
    return true;
  });
}

template <class M>
void projections(Call& call, const Geometry<M>& geometry, double weight) {
  const Batch xs = call.input(0), us = call.input(1), ends = call.matrices(call.shape, call.n);
  run_in_own_precision<M>(call, call.shape, [&](Index item, auto x) {
    x = xs.load<decltype(x)>(item);
    auto u = us.load<decltype(x)>(item);
    if (!make_frame<M>(x, call.plan.step_slack) || !(dot(u, u) < infinity)) return false;
    ends.store(item, geometry.project(x, std::move(u), weight));
    return true;
  });
}

template <class M>
void transports(Call& call, const Geometry<M>& geometry) {
  const Batch xs = call.input(0), us = call.input(1), vs = call.input(2);
  const Batch ends = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    auto u = load_tangent(geometry, us, item, tuning::longest_core_transport);
    auto [v, size] = load_vector<M>(vs, item);
    const auto x = load_frame<M>(xs, item);
    const Transport transport(geometry, x, std::move(u), std::move(v), step_accuracy(call.plan));
    ends.store(item, size * transport.end());
  });
}

template <class M>
void transport_gradients(Call& call, const Geometry<M>& geometry) {
  const Batch xs = call.input(0), us = call.input(1), vs = call.input(2), bs = call.input(3);
  const Batch at_x = call.matrices(call.shape, call.n), at_u = call.matrices(call.shape, call.n),
              at_v = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    auto [v, v_size] = load_vector<M>(vs, item);
    auto [b, b_size] = load_vector<M>(bs, item);
    const auto x = load_frame<M>(xs, item);
    const Transport transport(geometry, x, load_tangent(geometry, us, item), std::move(v),
                              call.plan.rounding / 2);
    if (!(transport.angle() < longest_quadrature(call.plan))) throw Declined();
    auto at = transport.gradients(std::move(b));
    at_x.store(item, v_size * b_size * std::move(at.x));
    at_u.store(item, v_size * b_size * std::move(at.u));
    at_v.store(item, b_size * std::move(at.v));
  });
}

template <class M>
void logs(Call& call, const Geometry<M>& geometry, bool wants_tangents) {
  const Shape& shape = call.shape;
  const Frames<M> xs(call, 0), ys(call, 1);
  const Batch tangents = call.matrices(shape, wants_tangents ? call.n : 0);
  const Batch overlaps = call.matrices(shape, call.p), all = call.matrices(shape, 2 * call.p);
  const Numbers lengths2 = call.reals(shape), residuals = call.reals(shape);
  const Numbers iterations = call.numbers<std::int64_t>(shape),
                solvers = call.numbers<std::int64_t>(shape);
  call.run(shape, [&](Index item) {
    typename M::Large x, y;
    Pair pair(geometry, call.plan, xs.at(item, x), ys.at(item, y));
    pair.solve();
    if (!(pair.residual() <= call.plan.tolerance)) throw Declined();
    if (wants_tangents) tangents.store(item, pair.tangent());
    overlaps.store(item, pair.overlap);
    store_coefficients(all, item, pair.coefficients);
    lengths2.store(item, call.plan.scale * pair.log.length2);
    residuals.store(item, pair.residual());
    iterations.store(item, static_cast<double>(pair.log.iterations));
    solvers.store(item, static_cast<int>(pair.log.solver));
  });
}

template <class M>
void log_gradients(Call& call, const Geometry<M>& geometry) {
  using Tall = typename M::Large;
  const Batch xs = call.input(0), ys = call.input(1), us = call.input(2), bs = call.input(3);
  const Numbers residuals = call.reals(call.shape);
  const Batch at_x = call.matrices(call.shape, call.n), at_y = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    const Tall x = xs.load<Tall>(item), y = geometry.blocks() ? ys.load<Tall>(item) : Tall();
    const auto [b, size] = load_vector<M>(bs, item);
    residuals.store(item, 0);
    if (const auto closed =
            call.plan.closed_form ? subspace_gradients<M>(call.plan, x, y, b) : std::nullopt) {
      at_x.store(item, size * closed->first);
      return at_y.store(item, size * closed->second);
    }
    const InverseDifferential inverse(geometry, call.plan, x, load_tangent(geometry, us, item));
    const Reduced<M> coordinates = inverse.coordinates(b);
    const Reduced<M> inside = inverse.solve(coordinates, call.plan.derivative_goal);
    at_x.store(item, size * inverse.base_gradient(inside, b, coordinates));
    at_y.store(item, size * inverse.target_gradient(inside, b, coordinates, y));
  });
}

// A frame that a short last dimension shares gets the sum of its gradients.
template <class M>
void distance_gradients(Call& call, const Geometry<M>&, double alpha) {
  const Batch xs = call.input(0), ys = call.input(1),
              all(call.inputs.at(2), call.shape, 2 * call.p, call.p);
  const Batch overlaps(call.inputs.at(3), call.shape, call.p, call.p);
  const std::array sums{call.is_shared_by_few(0), call.is_shared_by_few(1)};
  Shape sets = call.shape;
  const Index members = sums[0] || sums[1] ? std::exchange(sets.back(), 1) : 1;
  const std::array gradients{call.matrices(sums[0] ? sets : call.shape, call.n),
                             call.matrices(sums[1] ? sets : call.shape, call.n)};
  run_in_own_precision<M>(call, sets, [&](Index set, auto sum) {
    using Tall = decltype(sum);
    Tall x, y;
    for (Index i = 0, item = set * members; i < members; ++i, ++item) {
      if (i == 0 || !sums[0]) x = xs.load<Tall>(item);
      if (i == 0 || !sums[1]) y = ys.load<Tall>(item);
      const auto give = [&](int side, const M& on_x, const M& on_y) {
        if (!sums[side]) return gradients[side].store(item, combine(x, on_x, y, on_y));
        if (i == 0) sum = Tall(call.n, call.p);
        add_product(sum, 1, x, on_x);
        add_product(sum, 1, y, on_y);
        if (i + 1 == members) gradients[side].store(set, sum);
      };
      const auto [a, c] = load_coefficients<M>(all, item, call.p);
      const M overlap = overlaps.load<M>(item), along = 2 * (overlap * c - alpha * a);
      const M across = -2 * (adjoint(c) + skew(along) * overlap);
      give(0, along, -2 * c);
      give(1, across, c * overlap - 0.5 * cross<M>(overlap, across));
    }
    return true;
  });
}

}  // namespace core
