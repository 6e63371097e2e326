// Where a mean starts. It depends neither on the members' order nor on their frames.
#pragma once

#include "geometry/geodesic.hpp"
#include "log/stages.hpp"
#include "mean/factors.hpp"
#include "mean/sets.hpp"

namespace core {

// Its tangent part vanishes at a chordal mean.
template <class M, class Tall>
Tall chordal_pull(const Geometry<M>& geometry, const Set<M>& set, const Tall& mean) {
  Job::poll();
  Tall pull(geometry.n, geometry.p);
  for (size_t i = 0; i < set.points.size(); ++i) {
    const Tall& x = set.points[i];
    if (geometry.blocks())
      add_product(pull, set.weights[i], x, geometry.diagonal_blocks(cross<M>(x, mean)));
    else
      add(pull, set.weights[i], x);
  }
  return pull;
}

template <class M>
typename M::Large nudge(const Geometry<M>& geometry) {
  return shorten(fixed_noise<typename M::Large>(geometry.n, geometry.p, 1), tuning::nudge);
}

// Holds the noise that the sweeps of all sets start from.
template <class M>
class Starts {
 public:
  using Tall = typename M::Large;
  explicit Starts(const Geometry<M>& geometry)
      : geometry_(geometry),
        noise_(geometry.blocks() ? fixed_noise<Tall>(geometry.n, geometry.p, 0) : Tall()) {}

  // Near the chordal mean; for two members, on their shortest geodesic.
  Tall first_mean(const Plan& plan, const Set<M>& set) const {
    const auto counts = [](double weight) { return weight > 0; };
    if (std::count_if(set.weights.begin(), set.weights.end(), counts) != 2)
      return nudged_chordal_mean(set);
    size_t other = set.anchor + 1;
    while (!counts(set.weights[other])) ++other;
    Pair<M> pair(geometry_, plan, set.points[set.anchor], set.points[other]);
    pair.solve();
    if (!(pair.log.residual <= plan.tolerance)) throw Declined();
    return checked(exp(geometry_, set.points[set.anchor], set.weights[other] * pair.tangent()));
  }

  // `rough_chordal_mean`, nudged if the set is spread.
  Tall nudged_chordal_mean(const Set<M>& set) const {
    Tall mean = rough_chordal_mean(set);
    const auto p = static_cast<double>(geometry_.p);
    bool is_spread = false;
    for (size_t i = 0; i < set.points.size() && !is_spread; ++i) {
      const double chord2 = geometry_.blocks() ? p - closeness(set.points[i], mean)
                                               : 2 * (p - dot(set.points[i], mean));
      is_spread = set.weights[i] > 0 && chord2 > tuning::tight;
    }
    if (!is_spread) return mean;
    // Rows that are zero in every member are padding, and stay zero.
    Tall step = nudge(geometry_);
    for (Index row = 0; row < geometry_.n; ++row) {
      bool is_used = false;
      for (size_t i = 0; i < set.points.size() && !is_used; ++i)
        is_used = set.weights[i] > 0 && std::real(row_dot(set.points[i], row, row)) > 0;
      if (!is_used) scale_row(step, row, 0);
    }
    return cholesky_orthonormalise<M>(geometry_.project(mean, std::move(step)) + mean);
  }

  // For frames it is exact: the polar factor of the weighted sum.
  Tall rough_chordal_mean(const Set<M>& set) const {
    if (geometry_.blocks()) return checked(chordal_flag(set));
    const Tall& anchor = set.points[set.anchor];
    const Tall total = chordal_pull(geometry_, set, anchor);
    if (M::is_complex || geometry_.k) return checked(rough_polar<M>(total));
    Svd<M> svd(cross<M>(anchor, total));
    if (reverses(svd.polar())) scale_row(svd.left, svd.weakest(0, geometry_.p), -1);
    return checked(anchor * svd.polar());
  }

 private:
  static Tall checked(Tall mean) {
    if (!make_frame<M>(mean)) throw Declined();
    return mean;
  }

  double closeness(const Tall& x, const Tall& mean) const {
    const M shared = geometry_.diagonal_blocks(cross<M>(x, mean));
    return dot(shared, shared);
  }

  Tall sweep(const Set<M>& set, Tall mean) const {
    for (int i = 0; i < tuning::chordal_sweeps; ++i)
      mean = rough_polar<M>(chordal_pull(geometry_, set, mean));
    return mean;
  }

  // Sweeps from fixed noise find a central member, and further sweeps start from that.
  Tall chordal_flag(const Set<M>& set) const {
    const Tall rough = sweep(set, noise_);
    size_t central = set.anchor;
    double closest = 0;
    for (size_t i = 0; i < set.points.size(); ++i)
      if (const double own = closeness(set.points[i], rough); set.weights[i] > 0 && own > closest)
        central = i, closest = own;
    return sweep(set, set.points[central]);
  }

  const Geometry<M>& geometry_;
  Tall noise_;
};

}  // namespace core
