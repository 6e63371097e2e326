// The search for the shortest geodesic to one far target, as in solvers/log/search.py.
#pragma once

#include "paths.hpp"
#include "shooting.hpp"

namespace core {

// The sign classes of a flag's frames, as in solvers/log/classes.py. A class is a set of blocks.
template <class M>
class Classes {
 public:
  struct Entry {
    std::uint32_t flips;
    double bound, promise;
  };

  Classes(const Geometry<M>& geometry, const Reduced<M>& target)
      : geometry_(geometry),
        weight_(geometry.k ? std::min(geometry.alpha, 1.0) : geometry.alpha),
        svd_(block_svd(geometry, target.top)),
        target_(target) {
    for (const double cosine : svd_.values) floor_ += weight_ * square(angle(cosine));
    is_reversed_ = reverses(frame(0).top);
    if (geometry.k && weight_ < 1) {
      const Svd<M> span(target.top);
      for (const double cosine : span.values) span_ += (1 - weight_) * square(angle(cosine));
      span_reversal_ = (1 - weight_) * reversal_cost(span.values[span.weakest(0, geometry.p)]);
    }
    if (!geometry.k) span_reversal_ = infinity;
  }

  Reduced<M> frame(std::uint32_t flips) const {
    M left = svd_.left;
    for (Index block = 0; block < geometry_.blocks(); ++block)
      if (flips >> block & 1) scale_row(left, weakest(block), -1);
    return target_ * cross<M>(svd_.right, left);
  }

  // All classes, by the bound from their blocks' angles.
  List<Entry> list() const {
    List<Entry> all{{0, floor_, 0}};
    for (Index block = 0; block < geometry_.blocks(); ++block)
      for (size_t i = 0, count = all.size(); i < count; ++i)
        all.push_back({all[i].flips | 1U << block,
                       all[i].bound + weight_ * reversal_cost(svd_.values[weakest(block)]), 0});
    for (Entry& entry : all) entry.promise = entry.bound += span_term(entry.flips);
    sort(all);
    return all;
  }

  // Ranks by the bound for each class's one frame, which bounds the class if it has no other.
  void refine(List<Entry>& entries) const {
    const bool is_finite = geometry_.blocks() == geometry_.p && !M::is_complex;
    if (!is_finite && geometry_.blocks() <= 3) return;
    for (Entry& entry : entries) {
      entry.promise = span_term(entry.flips);
      for (const double cosine : eigen(sym(frame(entry.flips).top)).values)
        entry.promise += weight_ * square(angle(cosine));
      if (is_finite) entry.bound = entry.promise;
    }
    sort(entries);
  }

 private:
  static double angle(double cosine) { return std::acos(std::min(cosine, 1.0)); }
  static double reversal_cost(double cosine) { return pi * (pi - 2 * angle(cosine)); }
  static void sort(List<Entry>& entries) {
    std::sort(entries.begin(), entries.end(), [](const Entry& a, const Entry& b) {
      return std::pair(a.promise, a.flips) < std::pair(b.promise, b.flips);
    });
  }
  Index weakest(Index block) const {
    return svd_.weakest(geometry_.edges[block], geometry_.edges[block + 1]);
  }
  double span_term(std::uint32_t flips) const {
    return span_ +
           (!M::is_complex && (__builtin_parity(flips) != 0) != is_reversed_ ? span_reversal_ : 0);
  }

  const Geometry<M>& geometry_;
  double weight_, floor_ = 0, span_ = 0, span_reversal_ = 0;
  Svd<M> svd_;
  const Reduced<M>& target_;
  bool is_reversed_;
};

template <class M>
class Search {
 public:
  Search(const Geometry<M>& geometry, const Plan& plan, const Reduced<M>& target, Log<M>& best)
      : geometry_(geometry), plan_(plan), target_(target), best_(best) {}

  void run() {
    if (geometry_.blocks())
      branch_and_bound();
    else
      descend_to({target_}, plan_.starts);
  }

 private:
  static constexpr double rough = 1e-3, landed = 1.0001, energy_margin = 1.000005;

  double to_beat() const { return best_.length2_to_beat(plan_.tolerance); }

  // From the embedded metric on, frames have flat valleys where a curve only seems done.
  double benefit_of_doubt() const {
    return geometry_.alpha >= 1 && !geometry_.blocks() ? 1.05 : energy_margin;
  }

  // Arrival comes first, then length. Ties stay with the holder. A miss gets the residual inf.
  Log<M> challenge(Log<M> log) {
    const Index iterations = best_.iterations + log.iterations;
    if (to_beat() < infinity
            ? log.length2_to_beat(plan_.tolerance) < to_beat() - std::min(plan_.tolerance, 1e-6)
            : log.residual < best_.residual) {
      best_ = log;
      best_.solver = Solver::search;
    }
    best_.iterations = iterations;
    if (!(log.residual <= plan_.tolerance)) log.residual = infinity;
    return log;
  }

  Log<M> shoot_from(const Reduced<M>& end, Reduced<M> velocity, double goal) const {
    return shoot(geometry_, end, std::move(velocity), goal, plan_.max_iterations);
  }

  // Most classes lose, so each is shot roughly, and finished only if it may win.
  Log<M> shoot_class(const Reduced<M>& frame) {
    Reduced<M> start = geometry_.k
                           ? aligned_series_log(geometry_, frame.top)
                           : Reduced<M>{geometry_.horizontal(unitary_log(frame.top)), frame.rest};
    start.rest = frame.rest * start.rest;
    if (to_beat() == infinity)
      return challenge(shoot_from(frame, std::move(start), plan_.search_goal));
    Log<M> log = shoot_from(frame, std::move(start), rough);
    best_.iterations += log.iterations;
    if (!(std::sqrt(log.length2_to_beat(rough)) < std::sqrt(to_beat()) + rough / 2)) return log;
    return challenge(shoot_from(frame, log.velocity, plan_.search_goal));
  }

  void branch_and_bound() {
    const Classes<M> classes(geometry_, target_);
    auto entries = classes.list();
    entries.resize(std::min<size_t>(entries.size(), plan_.class_budget));
    List<std::pair<typename Classes<M>::Entry, Log<M>>> shots{
        {entries[0], shoot_class(classes.frame(entries[0].flips))}};
    entries.erase(std::find_if(entries.begin() + 1, entries.end(),
                               [&](auto& entry) { return !(entry.bound < to_beat()); }),
                  entries.end());
    entries.erase(entries.begin());
    classes.refine(entries);
    for (const auto& entry : entries)
      if (entry.bound < to_beat() && static_cast<Index>(shots.size()) <= 4 * plan_.restarts)
        shots.emplace_back(entry, shoot_class(classes.frame(entry.flips)));

    // A shot at a complex or a wide block may have found a saddle.
    const bool loose =
        M::is_complex || *std::max_element(plan_.blocks.begin(), plan_.blocks.end()) > 3;
    List<Reduced<M>> ends;
    for (const auto& [entry, log] : shots) {
      if (!(entry.bound < to_beat() - plan_.tolerance) ||
          static_cast<Index>(ends.size()) >= std::max<Index>(1, plan_.restarts))
        continue;
      const bool failed = !(log.residual <= rough) || log.slide > 1.4;
      if (to_beat() == infinity ||
          (plan_.restarts &&
           (failed || (log.length2 < 1.01 * to_beat() &&
                       (loose || may_be_past_cut(geometry_, plan_.frame_doubt, log.velocity))))))
        ends.push_back(classes.frame(entry.flips));
    }
    descend_to(ends, (plan_.starts + 3) / 4);
  }

  // Races `starts` curves to each of the `ends`, and finishes the leaders while they may win.
  void descend_to(const List<Reduced<M>>& ends, Index starts) {
    const size_t finishes = 2 + plan_.restarts / 8;
    List<Curve<M>> leaders;
    for (Index index = 0; index < starts && !ends.empty(); ++index)
      for (const Reduced<M>& end : ends) {
        Curve<M> curve = straighten(start_curve(geometry_, end, index).resample(coarse_degree),
                                    5e-3, 12 / std::min(geometry_.alpha, 1.0));
        if (!may_win(curve, benefit_of_doubt())) continue;
        const auto place = std::find_if(leaders.begin(), leaders.end(),
                                        [&](auto& other) { return curve.cost < other.cost; });
        leaders.insert(place, std::move(curve));
        if (leaders.size() > 64) leaders.pop_back();
      }
    size_t finished = 0;
    for (Curve<M>& curve : leaders)
      if (may_win(curve, benefit_of_doubt()) && (finished++ < finishes || to_beat() == infinity))
        finish(std::move(curve.nodes));
  }

  void finish(Nodes<M> nodes) {
    const auto lands = [&](Log<M> log, const Curve<M>& curve) {
      return challenge(std::move(log)).length2_to_beat(plan_.tolerance) <= landed * 2 * curve.cost;
    };
    const auto polish = [&](const Curve<M>& curve) {
      return lands(
          newton(geometry_, target_, curve.velocity, plan_.search_goal, plan_.max_iterations),
          curve);
    };
    const Curve<M> curve = straighten(std::move(nodes), 1e-4);
    if (!may_win(curve) || lands(shoot_from(target_, curve.velocity, plan_.search_goal), curve))
      return;
    // Up to the canonical metric, Newton's preconditioner holds as far as the cut locus.
    if (geometry_.alpha > 0.5 || !polish(curve))
      polish(straighten(curve.nodes.resample(fine_degree), plan_.search_goal));
  }

  Curve<M> straighten(Nodes<M> nodes, double gradient, double limit = infinity) {
    const Energy<M> energy(geometry_, static_cast<int>(nodes.size()) - 1,
                           benefit_of_doubt() * to_beat(), gradient);
    const auto iterations =
        static_cast<Index>(std::min(limit, 2.0 * static_cast<double>(plan_.max_iterations)));
    Curve<M> curve = descend(energy, energy.evaluate(std::move(nodes), 0), iterations);
    best_.iterations += curve.iterations;
    return curve;
  }

  bool may_win(const Curve<M>& curve, double margin = energy_margin) const {
    const bool known = to_beat() < infinity && norm(curve.velocity - best_.velocity) < 0.05;
    return !known &&
           2 * curve.cost - 4 / std::min(geometry_.alpha, 1.0) * curve.slope2 < margin * to_beat();
  }

  const Geometry<M>& geometry_;
  const Plan& plan_;
  const Reduced<M>& target_;
  Log<M>& best_;
};

}  // namespace core
