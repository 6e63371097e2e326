// The sign classes of a flag's frames. A class is a set of reversed blocks.
#pragma once

#include "log/reversals.hpp"

namespace core {

template <class M>
class Classes {
 public:
  struct Entry {
    std::uint32_t flips;
    double bound, promise;
  };

  Classes(const Geometry<M>& geometry, const Reversals<M>& reversals)
      : geometry_(geometry), reversals_(reversals) {}

  Reduced<M> frame(std::uint32_t flips) const {
    Axes axes;
    for (Index block = 0; block < geometry_.blocks(); ++block)
      if (flips >> block & 1) axes.push_back(reversals_.weakest[block]);
    return reversals_.frame(axes);
  }

  // All classes, by the bound from their blocks' angles.
  List<Entry> list() const {
    List<Entry> all{{0, reversals_.floor(), 0}};
    for (Index block = 0; block < geometry_.blocks(); ++block) {
      const double price = reversals_.price(reversals_.weakest[block]);
      for (size_t i = 0, count = all.size(); i < count; ++i)
        all.push_back({all[i].flips | 1U << block, all[i].bound + price, 0});
    }
    for (Entry& entry : all)
      entry.promise = entry.bound += reversals_.span_price(__builtin_popcount(entry.flips));
    sort(all);
    return all;
  }

  // Ranks by the bound for each class's one frame, which bounds the class if it has no other.
  void refine(List<Entry>& entries) const {
    const bool is_finite = geometry_.blocks() == geometry_.p && !M::is_complex;
    if (!is_finite && geometry_.blocks() <= tuning::ranked_blocks) return;
    for (Entry& entry : entries) {
      entry.promise =
          reversals_.frame_bound(frame(entry.flips).top, __builtin_popcount(entry.flips));
      if (is_finite) entry.bound = entry.promise;
    }
    sort(entries);
  }

 private:
  static void sort(List<Entry>& entries) {
    std::sort(entries.begin(), entries.end(), [](const Entry& a, const Entry& b) {
      return std::pair(a.promise, a.flips) < std::pair(b.promise, b.flips);
    });
  }

  const Geometry<M>& geometry_;
  const Reversals<M>& reversals_;
};

}  // namespace core
