// Parallel transport, by Taylor's series with the normal part r in the basis q.
#pragma once

#include "geometry/bases.hpp"
#include "geometry/reduced.hpp"

namespace core {

template <class M, class Tall>
Tall parallel_transport(const Geometry<M>& geometry, const Tall& x, const Tall& u, const Tall& v) {
  const Tangent<M> tangent(geometry, x, u);
  const M &big_a = tangent.velocity.top, &big_r = tangent.velocity.rest;
  const double alpha = geometry.alpha, twist = geometry.twist();
  const double rate =
      std::sqrt(norm(big_a * big_a)) * (std::max(1.0, std::abs(1 - alpha)) + std::abs(twist)) +
      std::sqrt(alpha * norm(cross<M>(big_r, big_r)));
  const int steps = 1 + static_cast<int>(rate / tuning::transport_piece);
  const Reduced<M> coordinates = tangent.coordinates(v);
  Reduced<M> state{geometry.horizontal(coordinates.top), coordinates.rest};
  const M b = twist / steps * big_a, one_step = skew_expm(b, epsilon);
  M turned_r = big_r;
  for (int step = 0; step < steps; ++step, turned_r = turned_r * one_step) {
    Job::poll();
    List<M> pulls{turned_r};  // the series of R exp(tB)
    List<Reduced<M>> terms{state};
    for (int k = 1; k < tuning::longest_series && norm(terms.back()) > epsilon * norm(state); ++k) {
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
  state.top = skew_expm(twist * big_a, epsilon) * state.top;
  return tangent.lift(Rotation(geometry, tangent.velocity).apply(1, state, epsilon), v, coordinates,
                      skew_expm((1 - alpha) * big_a, epsilon));
}

}  // namespace core
