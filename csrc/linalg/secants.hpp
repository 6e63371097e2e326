// Linear solves and Anderson acceleration, for any vector type.
#pragma once

#include "linalg/matrices.hpp"
#include "linalg/threads.hpp"

namespace core {

// Inputs of a linear map with their images, kept orthonormal in the images.
template <class V>
class Secants {
 public:
  explicit Secants(size_t memory) : memory_(memory) {}

  // Returns false if the image is nothing new.
  bool remember(V input, V image) {
    const double before = norm(image);
    pairs_.reserve(std::min<size_t>(memory_, tuning::anderson_memory));
    if (pairs_.size() == memory_) pairs_.erase(pairs_.begin());
    remove(input, image);
    if (norm(image) < tuning::reorthogonalise_below * before) remove(input, image);
    const double length = norm(image);
    if (!(length > tuning::nothing_new_roundings * epsilon * before)) return false;
    pairs_.emplace_back((1 / length) * std::move(input), (1 / length) * std::move(image));
    return true;
  }
  // Takes from `image` what the last `count` images explain, and their inputs from `input`.
  void remove(V& input, V& image, size_t count = SIZE_MAX) const {
    for (auto pair = pairs_.end() - static_cast<Index>(std::min(count, pairs_.size()));
         pair != pairs_.end(); ++pair) {
      const double share = dot(pair->second, image);
      add(input, -share, pair->first);
      add(image, -share, pair->second);
    }
  }
  const std::pair<V, V>& last() const { return pairs_.back(); }

 private:
  size_t memory_;
  List<std::pair<V, V>> pairs_;
};

// Minimises |b - apply(x)| over a preconditioned Krylov space. Returns x and the relative residual.
// `apply` also takes the relative error that its result may have.
template <class V, class Apply, class Precondition>
std::pair<V, double> solve_linear(const V& b, double goal, Apply apply, Precondition precondition,
                                  double largest_gain = infinity) {
  V minus_x = 0 * b, remainder = b;
  const double size = norm(b);
  double residual = size > 0 ? 1 : 0, before = infinity;
  Secants<V> space(tuning::krylov_size);
  for (Index used = 0; used < tuning::krylov_size && residual > goal; ++used) {
    Job::poll();
    // A remainder that has hardly changed would add nothing to the space.
    V step = precondition(residual < tuning::stagnation * before ? remainder : space.last().second);
    V image = apply(step, goal / residual);
    if (!space.remember(std::move(step), std::move(image))) break;
    if (largest_gain < infinity && norm(space.last().first) > largest_gain) break;
    space.remove(minus_x, remainder, 1);
    before = std::exchange(residual, norm(remainder) / size);
  }
  return {-1 * std::move(minus_x), residual};
}

}  // namespace core
