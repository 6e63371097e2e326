// The sign classes of a flag's frames. A class is a set of reversed blocks.
#pragma once

#include "geometry/coefficients.hpp"

namespace core {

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
    if (!is_finite && geometry_.blocks() <= tuning::ranked_blocks) return;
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

}  // namespace core
