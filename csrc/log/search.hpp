// The search for the shortest geodesic to one far target.
#pragma once

#include "linalg/lbfgs.hpp"
#include "log/classes.hpp"
#include "log/newton.hpp"
#include "log/patterns.hpp"
#include "log/shooting.hpp"
#include "log/starts.hpp"

namespace core {

template <class M>
class Search {
 public:
  Search(const Geometry<M>& geometry, const Plan& plan, const Reduced<M>& target, Log<M>& best)
      : geometry_(geometry), plan_(plan), target_(target), best_(best) {}

  void run() {
    if (!geometry_.blocks()) return descend_to({target_}, plan_.starts);
    const Reversals<M> reversals(geometry_, target_);
    branch_and_bound(reversals);
    if constexpr (!M::is_complex)
      if (geometry_.widest_block > 1 && plan_.restarts) try_patterns(reversals);
  }

 private:
  double to_beat() const { return best_.length2_to_beat(plan_.tolerance); }

  // From the embedded metric on, frames have flat valleys where a curve only seems done.
  double benefit_of_doubt() const {
    return geometry_.alpha >= 1 && !geometry_.blocks() ? tuning::flat_valley
                                                       : tuning::energy_margin;
  }

  // Arrival comes first, then length. Ties stay with the holder. A miss gets the residual inf.
  Log<M> challenge(Log<M> log) {
    const Index iterations = best_.iterations + log.iterations;
    if (to_beat() < infinity ? log.length2_to_beat(plan_.tolerance) <
                                   to_beat() - std::min(plan_.tolerance, tuning::tie)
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

  // Most frames lose, so each is shot roughly, and finished only if it may win.
  Log<M> shoot_at(const Reduced<M>& frame) {
    Reduced<M> start = geometry_.k
                           ? aligned_series_log(geometry_, frame.top)
                           : Reduced<M>{geometry_.horizontal(unitary_log(frame.top)), frame.rest};
    start.rest = frame.rest * start.rest;
    if (to_beat() == infinity)
      return challenge(shoot_from(frame, std::move(start), plan_.search_goal));
    Log<M> log = shoot_from(frame, std::move(start), tuning::rough);
    best_.iterations += log.iterations;
    if (!(std::sqrt(log.length2_to_beat(tuning::rough)) < std::sqrt(to_beat()) + tuning::rough / 2))
      return log;
    return challenge(shoot_from(frame, log.velocity, plan_.search_goal));
  }

  void branch_and_bound(const Reversals<M>& reversals) {
    const Classes<M> classes(geometry_, reversals);
    auto entries = classes.list();
    entries.resize(std::min<size_t>(entries.size(), plan_.classes));
    List<std::pair<typename Classes<M>::Entry, Log<M>>> shots{
        {entries[0], shoot_at(classes.frame(entries[0].flips))}};
    entries.erase(std::find_if(entries.begin() + 1, entries.end(),
                               [&](auto& entry) { return !(entry.bound < to_beat()); }),
                  entries.end());
    entries.erase(entries.begin());
    classes.refine(entries);
    for (const auto& entry : entries)
      if (entry.bound < to_beat() &&
          static_cast<Index>(shots.size()) <= tuning::shots_per_restart * plan_.restarts)
        shots.emplace_back(entry, shoot_at(classes.frame(entry.flips)));

    // A shot at a complex or a wide block may have found a saddle.
    const bool loose = M::is_complex || geometry_.widest_block > tuning::narrow_block;
    List<Reduced<M>> ends;
    for (const auto& [entry, log] : shots) {
      if (!(entry.bound < to_beat() - plan_.tolerance) ||
          static_cast<Index>(ends.size()) >= std::max<Index>(1, plan_.restarts))
        continue;
      const bool failed = !(log.residual <= tuning::rough) || log.slide > tuning::slid;
      if (to_beat() == infinity ||
          (plan_.restarts &&
           (failed || (log.length2 < tuning::close * to_beat() &&
                       (loose || may_be_past_cut(geometry_, plan_.frame_doubt, log.velocity))))))
        ends.push_back(classes.frame(entry.flips));
    }
    descend_to(ends, flag_starts());
  }

  // Shoots at the patterns, and descends to the first separate ones that the shots missed.
  void try_patterns(const Reversals<M>& reversals) {
    const Index few = 1 + (plan_.restarts - 1) / tuning::restarts_per_pattern;
    Index separate = 0, others = 0;
    List<Reduced<M>> ends;
    for (const auto& start : Patterns<M>(geometry_, reversals, plan_.restarts).list(to_beat())) {
      if (start.is_separate ? ++separate > plan_.restarts : ++others > few) continue;
      const Reduced<M> frame = reversals.frame(start.axes);
      const bool missed = !(shoot_at(frame).residual <= tuning::rough);
      if (missed && start.is_separate && static_cast<Index>(ends.size()) < few)
        ends.push_back(frame);
    }
    descend_to(ends, flag_starts());
  }

  Index flag_starts() const { return 1 + (plan_.starts - 1) / tuning::curves_per_class_curve; }

  // Races `starts` curves to each of the `ends`, and finishes the leaders while they may win.
  void descend_to(const List<Reduced<M>>& ends, Index starts) {
    const size_t finishes = 2 + plan_.restarts / tuning::restarts_per_finish;
    List<Curve<M>> leaders;
    for (Index index = 0; index < starts && !ends.empty(); ++index)
      for (const Reduced<M>& end : ends) {
        Curve<M> curve =
            straighten(start_curve(geometry_, end, index).resample(), tuning::race_gradient,
                       tuning::race_iterations / std::min(geometry_.alpha, 1.0));
        if (!may_win(curve, benefit_of_doubt())) continue;
        const auto place = std::find_if(leaders.begin(), leaders.end(),
                                        [&](auto& other) { return curve.cost < other.cost; });
        leaders.insert(place, std::move(curve));
        if (leaders.size() > tuning::most_leaders) leaders.pop_back();
      }
    size_t finished = 0;
    for (Curve<M>& curve : leaders)
      if (may_win(curve, benefit_of_doubt()) && (finished++ < finishes || to_beat() == infinity))
        finish(std::move(curve.nodes));
  }

  void finish(Nodes<M> nodes) {
    const Curve<M> curve = straighten(std::move(nodes), tuning::coarse_gradient);
    const auto lands = [&](Log<M> log) {
      return challenge(std::move(log)).length2_to_beat(plan_.tolerance) <=
             tuning::landed * 2 * curve.cost;
    };
    const auto polish = [&](const Reduced<M>& velocity) {
      return lands(newton(geometry_, target_, velocity, plan_.search_goal, plan_.max_iterations));
    };
    if (!may_win(curve) || lands(shoot_from(target_, curve.velocity, plan_.search_goal))) return;
    // Up to the canonical metric, Newton's preconditioner holds as far as the cut locus.
    if (geometry_.alpha > 0.5 || !polish(curve.velocity))
      polish(straighten(curve.nodes.resample(), plan_.search_goal).velocity);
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

  bool may_win(const Curve<M>& curve, double margin = tuning::energy_margin) const {
    const bool known =
        to_beat() < infinity && norm(curve.velocity - best_.velocity) < tuning::same_velocity;
    return !known && 2 * curve.cost - tuning::hope / std::min(geometry_.alpha, 1.0) * curve.slope2 <
                         margin * to_beat();
  }

  const Geometry<M>& geometry_;
  const Plan& plan_;
  const Reduced<M>& target_;
  Log<M>& best_;
};

}  // namespace core
