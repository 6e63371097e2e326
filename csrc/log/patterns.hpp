// Patterns of reversed axes that may start a shorter geodesic than any sign class does.
// solvers/log/patterns.py explains the model that picks them.
#pragma once

#include <numeric>

#include "log/reversals.hpp"

namespace core {

template <class M>
class Patterns {
 public:
  struct Start {
    Axes axes;
    double promise;
    bool is_separate;
  };

  Patterns(const Geometry<M>& geometry, const Reversals<M>& reversals, Index restarts)
      : geometry_(geometry), reversals_(reversals), restarts_(restarts) {}

  // The most promising first.
  List<Start> list(double to_beat) const {
    List<Start> starts;
    add_starts(starts, 1, to_beat);
    if (geometry_.alpha > 1) add_starts(starts, -1, to_beat);
    std::stable_sort(starts.begin(), starts.end(),
                     [](const Start& a, const Start& b) { return a.promise < b.promise; });
    return starts;
  }

 private:
  struct Pattern {
    Axes axes;
    double gain, price;
    M inverse;

    double factor(Index axis) const { return 2 * inverse(axis, axis) - 1; }
  };

  void add_starts(List<Start>& starts, double sign, double to_beat) const {
    const size_t first = starts.size();
    for (const Pattern& pattern : beam_search(sign, to_beat - reversals_.floor())) {
      if (!(pattern.gain > 0) || is_class(pattern.axes)) continue;
      bool each_pays = true;
      double coupling2 = 0;
      for (const Index axis : pattern.axes) {
        const double coupling = loss(axis) - sign * std::log(pattern.factor(axis));
        each_pays &= coupling > share() * loss(axis);
        coupling2 += square(coupling);
      }
      if (!each_pays) continue;
      const double bound =
          reversals_.frame_bound(reversals_.frame(pattern.axes).top, pattern.axes.size());
      // The model's favourite leads, since the bound sees the orientation of no single part.
      if (bound < to_beat + tuning::pattern_margin)
        starts.push_back({pattern.axes, starts.size() == first ? 0 : bound,
                          coupling2_in_blocks(pattern) < tuning::separate_pattern * coupling2});
    }
  }

  // The patterns of most gain, in its order. The weakest axes are decided first.
  List<Pattern> beam_search(double sign, double slack) const {
    Axes order(geometry_.p);
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(), [&](Index i, Index j) {
      return std::pair(reversals_.cosine(i), i) < std::pair(reversals_.cosine(j), j);
    });
    const M shifted = plus_identity(sign * tuning::pattern_damping * reversals_.overlap());
    const M root = Cholesky(cross<M>(shifted, shifted)).inverse_adjoint;
    List<Pattern> found{{{}, 0, 0, cross<M>(root, root * adjoint(shifted))}};
    for (const Index axis : order) {
      const double price = reversals_.price(axis), allowance = (1 - share()) * loss(axis);
      const size_t count = found.size();
      for (size_t i = 0; i < count; ++i) {
        if (!(found[i].price + price < slack)) continue;
        const double factor = found[i].factor(axis);
        if (!(factor > 0)) continue;
        Pattern longer = found[i];
        longer.axes.push_back(axis);
        longer.gain += sign * std::log(factor) + allowance;
        longer.price += price;
        for (Index row = 0; row < geometry_.p; ++row)
          if (row != axis)
            mix_rows(longer.inverse, row, 1, -2 * longer.inverse(row, axis) / factor, axis);
        scale_row(longer.inverse, axis, 1 / factor);
        found.push_back(std::move(longer));
      }
      if (found.size() == count) break;
      // Not stable_sort, whose buffer ignores the alignment of a matrix.
      std::sort(found.begin(), found.end(),
                [](const Pattern& a, const Pattern& b) { return a.gain > b.gain; });
      found.resize(std::min<size_t>(found.size(), tuning::patterns_per_restart * restarts_));
    }
    return found;
  }

  // The squared coupling of the reversed axes to the other axes of their own blocks.
  double coupling2_in_blocks(const Pattern& pattern) const {
    const M inside = geometry_.diagonal_blocks(pattern.inverse);
    double sum = 0;
    for (Index other = 0; other < geometry_.p; ++other)
      if (std::find(pattern.axes.begin(), pattern.axes.end(), other) == pattern.axes.end())
        for (const Index axis : pattern.axes)
          sum += square(2 * inside(axis, other)) / (pattern.factor(axis) * pattern.factor(other));
    return sum;
  }

  double share() const { return std::min(geometry_.alpha, tuning::pattern_share); }
  double loss(Index axis) const {
    return 2 * std::atanh(tuning::pattern_damping * reversals_.cosine(axis));
  }
  bool is_class(const Axes& axes) const {
    const Axes& weakest = reversals_.weakest;
    return std::all_of(axes.begin(), axes.end(), [&](Index axis) {
      return std::binary_search(weakest.begin(), weakest.end(), axis);
    });
  }

  const Geometry<M>& geometry_;
  const Reversals<M>& reversals_;
  Index restarts_;
};

}  // namespace core
