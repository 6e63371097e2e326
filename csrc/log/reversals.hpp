// The frames of a flag that the search starts from, and bounds on their squared distances.
// Each is the target's nearest frame, with some singular vectors of its blocks' overlaps reversed.
#pragma once

#include "geometry/coefficients.hpp"

namespace core {

using Axes = List<Index>;

template <class M>
class Reversals {
 public:
  Reversals(const Geometry<M>& geometry, const Reduced<M>& target)
      : weight_(geometry.k ? std::min(geometry.alpha, 1.0) : geometry.alpha),
        svd_(block_svd(geometry, target.top)),
        target_(target) {
    for (const double cosine : svd_.values) blocks_cost_ += weight_ * square(angle(cosine));
    for (Index block = 0; block < geometry.blocks(); ++block)
      weakest.push_back(svd_.weakest(geometry.edges[block], geometry.edges[block + 1]));
    is_reversed_ = reverses(frame({}).top);
    if (geometry.k && weight_ < 1) {
      const Svd<M> span(target.top);
      for (const double cosine : span.values) span_ += (1 - weight_) * square(angle(cosine));
      span_reversal_ = (1 - weight_) * reversal_cost(span.values[span.weakest(0, geometry.p)]);
    }
    if (!geometry.k) span_reversal_ = infinity;
  }

  Reduced<M> frame(const Axes& reversed) const {
    M left = svd_.left;
    for (const Index axis : reversed) scale_row(left, axis, -1);
    return target_ * cross<M>(svd_.right, left);
  }
  // The nearest frame's overlap, in the axes.
  M overlap() const { return svd_.left * target_.top * adjoint(svd_.right); }

  double cosine(Index axis) const { return std::min(svd_.values[axis], 1.0); }
  double price(Index axis) const { return weight_ * reversal_cost(svd_.values[axis]); }
  // No frame's bound is under this plus its prices.
  double floor() const { return blocks_cost_ + span_; }
  // What the span pays if `count` axes are reversed, beyond its part of the floor.
  double span_price(size_t count) const {
    return !M::is_complex && (count % 2 != 0) != is_reversed_ ? span_reversal_ : 0;
  }
  // For curves that end at the frame with this overlap and `count` reversed axes.
  double frame_bound(const M& top, size_t count) const {
    double bound = span_ + span_price(count);
    for (const double cosine : eigen(sym(top)).values) bound += weight_ * square(angle(cosine));
    return bound;
  }

  Axes weakest;  // of each block

 private:
  static double angle(double cosine) { return std::acos(std::min(cosine, 1.0)); }
  static double reversal_cost(double cosine) { return pi * (pi - 2 * angle(cosine)); }

  double weight_, blocks_cost_ = 0, span_ = 0, span_reversal_ = 0;
  Svd<M> svd_;
  const Reduced<M>& target_;
  bool is_reversed_;
};

}  // namespace core
