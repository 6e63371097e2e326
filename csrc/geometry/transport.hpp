// Parallel transport and its gradients, with no basis.
//
// With u = x A + N, the series gives the vector x m + r before the geodesic's rotation. That turns
// m to z = E m - F N^H r, and adds N times z's integral to r. The gradients in the rotation and in
// x follow as those of the exponential do, in geometry/pullback.py.
#pragma once

#include "geometry/quadrature.hpp"
#include "geometry/transport_series.hpp"

namespace core {

template <class M>
class Transport {
 public:
  using Tall = typename M::Large;
  struct Gradients {
    Tall x, u, v;
  };

  // v must have a length near one.
  Transport(const Geometry<M>& geometry, const Tall& x, Tall u, Tall v, double accuracy)
      : geometry_(geometry),
        x_(x),
        u_along_(cross<M>(x, u)),
        v_along_(cross<M>(x, v)),
        normal_(normal_part(std::move(u), u_along_)),
        rest_(normal_part(std::move(v), v_along_)),
        big_a_(geometry.horizontal(u_along_)),
        a_(geometry.horizontal(v_along_)),
        speed_(cross<M>(normal_, normal_)),
        seen_(cross<M>(normal_, rest_)),
        rotation_(2 * geometry.alpha * big_a_, speed_, identity<M>(geometry.p)),
        accuracy_(accuracy) {}

  double angle() const { return rotation_.reach(); }

  Tall end() const {
    const TransportSeries<M> series(geometry_, big_a_, speed_, a_, seen_, accuracy_, false);
    const auto& state = series.end();
    const M seen = series.seen(state);
    Reduced<M> turned{state.e * state.a, M(geometry_.p, geometry_.p)};
    turned = rotation_.apply(1, std::move(turned), accuracy_, &seen);
    Tall carried = combine(x_, turned.top, rest_, state.w);
    add_product(carried, 1, normal_, state.c + turned.rest);
    return carried;
  }

  // Those of <b, end>. The rotation's series is not taken in pieces, so the angle must be small.
  Gradients gradients(Tall b) const {
    const TransportSeries<M> series(geometry_, big_a_, speed_, a_, seen_, accuracy_, true);
    const auto& state = series.end();
    const M zero(geometry_.p, geometry_.p), start = state.e * state.a, seen = series.seen(state);
    const M top = cross<M>(x_, b);
    b = normal_part(std::move(b), top);
    const M b_seen = cross<M>(normal_, b);

    const Quadrature<M> nodes(geometry_, rotation_, zero, accuracy_);
    const auto back = [&](const M& on_top, const M& on_seen) {  // an adjoint, as are the sums
      return cross<M>(top, on_top) + cross<M>(b_seen, on_seen);
    };
    const auto& last = nodes.end();
    const M at_start = back(last.e, last.f), at_seen = -1 * adjoint(back(last.f, last.g));
    M at_turn = nodes.first_weight * (start * at_start), at_speed = zero, z, integral;
    for (size_t i = 0, count = nodes.later.size(); i < count; ++i) {
      const auto& node = nodes.later[i];
      const auto* mirror = i + 1 < count ? &nodes.later[count - 2 - i] : nullptr;
      const M left = mirror ? back(mirror->e, mirror->f) : adjoint(top);
      z = node.e * start - node.f * seen, integral = node.f * start - node.g * seen;
      add_product(at_turn, node.weight, z, left);
      add_product(at_speed, -node.weight, integral, left);
    }

    const auto at = series.pull_back(
        {adjoint(at_start * state.e), b_seen, cross<M>(rest_, b), adjoint(state.a * at_start)},
        at_seen);
    const M at_big_a = at.big_a - 2 * geometry_.alpha * geometry_.horizontal(at_turn);
    const M on_normal = state.c + integral;
    Tall at_u = combine(b, adjoint(on_normal), normal_, 2 * (at.speed + sym(at_speed)));
    add_product(at_u, 1, rest_, adjoint(at.seen));
    Tall at_v = combine(b, adjoint(state.w), normal_, at.seen);

    const M z_h = adjoint(z), top_h = adjoint(top), u_h = adjoint(u_along_),
            v_h = adjoint(v_along_);
    Tall at_x = combine(b, z_h, x_, skew(top * z_h - combine(at_big_a, u_h, at.a, v_h)));
    add_product(at_x, -1, at_u, u_h);
    add_product(at_x, -1, at_v, v_h);
    add_product(at_x, -1, normal_, on_normal * top_h + at_big_a);
    add_product(at_x, -1, rest_, state.w * top_h + at.a);
    add_product(at_u, 1, x_, at_big_a);
    add_product(at_v, 1, x_, at.a);
    return {std::move(at_x), std::move(at_u), std::move(at_v)};
  }

 private:
  Tall normal_part(Tall vector, const M& along) const {
    add_product(vector, -1, x_, along);
    return vector;
  }

  const Geometry<M>& geometry_;
  const Tall& x_;
  M u_along_, v_along_;
  Tall normal_, rest_;
  M big_a_, a_, speed_, seen_;
  Rotation<M> rotation_;
  double accuracy_;
};

}  // namespace core
