// Deterministic curves to a target, each a parabola through a midpoint.
#pragma once

#include "linalg/expm.hpp"
#include "linalg/logm.hpp"
#include "log/paths.hpp"

namespace core {

// The first p + k rows of a matrix's first p columns.
template <class M, class Wide>
Reduced<M> leading_columns(const Geometry<M>& geometry, const Wide& a) {
  const auto part = [&](Index first) {
    return tabulate<M>(geometry.p, geometry.p, [&](Index i, Index j) {
      return first + i < a.rows() ? a(first + i, j) : 0.0;
    });
  };
  return {part(0), part(geometry.p)};
}

template <class M>
typename M::Large stacked(const Geometry<M>& geometry, const Reduced<M>& z) {
  const Index p = geometry.p;
  return tabulate<typename M::Large>(
      p + geometry.k, p, [&](Index i, Index j) { return i < p ? z.top(i, j) : z.rest(i - p, j); });
}

template <class M>
Reduced<M> tangent_noise(const Geometry<M>& geometry, Index seed) {
  const Index size = geometry.p + geometry.k;
  Reduced<M> noise =
      leading_columns(geometry, fixed_noise<typename M::Large>(size, geometry.p, seed));
  noise.top = skew(noise.top);
  return 1 / std::sqrt(size) * std::move(noise);
}

template <class M>
Reduced<M> chord_midpoint(const Geometry<M>& geometry, Reduced<M> end) {
  add(end, tuning::chord_roundings * epsilon, tangent_noise(geometry, 0));
  end.top = plus_identity(end.top);
  return leading_columns(geometry, adjoint(Svd(adjoint(stacked(geometry, end))).polar()));
}

// Half of the rotation nearest to 1 that takes I to the end, after its weakest normal direction is
// turned by the `phase`.
template <class M>
Reduced<M> rotation_midpoint(const Geometry<M>& geometry, const Reduced<M>& end,
                             typename M::Scalar phase) {
  using Wide = typename M::Large;
  const Index p = geometry.p, k = geometry.k, size = p + k;
  const Wide columns = stacked(geometry, end);
  const Wide axes =
      tabulate<Wide>(k, size, [&](Index i, Index j) { return j == p + i ? 1.0 : 0.0; }) +
      std::sqrt(epsilon) * fixed_noise<Wide>(k, size, 0);
  Svd<Wide> normal(axes - axes * columns * adjoint(columns));
  const auto completed = [&] {
    const Wide polar = normal.polar();
    return tabulate<Wide>(size, size, [&](Index i, Index j) {
      return j < p ? columns(i, j) : conjugate(polar(j - p, i));
    });
  };
  scale_row(normal.right, normal.weakest(0, k), reverses(completed()) ? -1 : conjugate(phase));
  return leading_columns(geometry,
                         skew_expm(0.5 * unitary_log(newton_schulz_step(completed())), epsilon));
}

// The three nodes of the curve with this number. The first are the likeliest.
template <class M>
Nodes<M> start_curve(const Geometry<M>& geometry, Reduced<M> end, Index index) {
  const bool rotates = !geometry.blocks() && index && index <= (M::is_complex ? tuning::phases : 1);
  if (geometry.blocks() && index) {
    const M turn = geometry.diagonal_blocks(tangent_noise(geometry, index).top);
    const double share =
        static_cast<double>(geometry.p + geometry.k) / static_cast<double>(geometry.widest_block);
    end = end * skew_expm(2 * std::sqrt(share) * turn, epsilon);
  }
  typename M::Scalar phase = 1;
  if constexpr (M::is_complex)
    phase = std::polar(1.0, 2 * pi * static_cast<double>(index - 1) / tuning::phases);
  Reduced<M> middle =
      rotates ? rotation_midpoint(geometry, end, phase) : chord_midpoint(geometry, end);
  add(middle, index && !rotates ? tuning::large_turn : tuning::small_turn,
      tangent_noise(geometry, index + 1));
  return {{Reduced<M>::origin(geometry.p), orthonormalise(middle), std::move(end)}};
}

}  // namespace core
