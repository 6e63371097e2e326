// Iterative methods for any vector type, and the Gauss-Lobatto rule.
#pragma once

#include "matrix.hpp"
#include "threads.hpp"

namespace core {

// Inputs of a linear map with their images, kept orthonormal in the images.
template <class V>
class Secants {
 public:
  explicit Secants(size_t memory) : memory_(memory) {}

  // Returns false if the image is nothing new.
  bool remember(V input, V image) {
    const double before = norm(image);
    pairs_.reserve(std::min<size_t>(memory_, 8));
    if (pairs_.size() == memory_) pairs_.erase(pairs_.begin());
    remove(input, image);
    if (norm(image) < 0.01 * before) remove(input, image);
    const double length = norm(image);
    if (!(length > 100 * epsilon * before)) return false;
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
  const V& last_image() const { return pairs_.back().second; }

 private:
  size_t memory_;
  List<std::pair<V, V>> pairs_;
};

// Minimises |b - apply(x)| over a preconditioned Krylov space. Returns x and the relative residual.
// `apply` also takes the relative error that its result may have.
template <class V, class Apply, class Precondition>
std::pair<V, double> solve_linear(const V& b, double goal, size_t limit, Apply apply,
                                  Precondition precondition) {
  V minus_x = 0 * b, remainder = b;
  const double size = norm(b);
  double residual = size > 0 ? 1 : 0, before = infinity;
  Secants<V> space(limit);
  for (size_t used = 0; used < limit && residual > goal; ++used) {
    Job::poll();
    // A remainder that has hardly changed would add nothing to the space.
    V step = precondition(residual < 0.9 * before ? remainder : space.last_image());
    V image = apply(step, goal / residual);
    if (!space.remember(std::move(step), std::move(image))) break;
    space.remove(minus_x, remainder, 1);
    before = std::exchange(residual, norm(remainder) / size);
  }
  return {-1 * std::move(minus_x), residual};
}

// Monotone L-BFGS, as in linalg/lbfgs.py. A state has a cost, a gradient, noise and finished.
template <class Problem, class State>
State descend(const Problem& problem, State state, Index limit) {
  using V = decltype(state.gradient);
  struct Pair {
    V step, change;
    double weight, share;
  };
  List<Pair> pairs;
  pairs.reserve(8);
  double length = 1, stretch = 1;
  for (Index iteration = 0; iteration < limit && !state.finished && length > 1e-4; ++iteration) {
    Job::poll();
    V step = -1 * state.gradient;
    for (auto pair = pairs.rbegin(); pair != pairs.rend(); ++pair) {
      pair->share = pair->weight * dot(pair->step, step);
      add(step, -pair->share, pair->change);
    }
    step = stretch * problem.precondition(state, step);
    for (const Pair& pair : pairs)
      add(step, pair.share - pair.weight * dot(pair.change, step), pair.step);
    scale(step, length);
    State trial = problem.advance(state, step);
    if (!(trial.cost <= state.cost + state.noise)) {
      if (length < 0.25) pairs.clear();
      length /= 4;
      continue;
    }
    V change = trial.gradient - state.gradient;
    if (const double curvature = dot(step, change); curvature > 0) {
      stretch = std::clamp(stretch * std::clamp(-dot(step, state.gradient) / curvature, 0.8, 1.25),
                           0.5, 2.0);
      if (pairs.size() == 8) pairs.erase(pairs.begin());
      pairs.push_back({std::move(step), std::move(change), 1 / curvature, 0});
    }
    state = std::move(trial);
    length = 1;
  }
  return state;
}

// On [0, 1]: the nodes, their weights, d/dt, and the inverse of -d2/dt2 with both ends held.
struct Lobatto {
  static constexpr int largest_degree = 64;
  std::vector<double> times, weights;

  static const Lobatto& of(int degree) {
    static const std::vector<Lobatto> rules = [] {
      std::vector<Lobatto> all;
      for (int each = 1; each <= largest_degree; ++each) all.push_back(Lobatto(each));
      return all;
    }();
    return rules[degree - 1];
  }
  Index size() const { return static_cast<Index>(times.size()); }
  double derivative(Index i, Index j) const {
    if (i != j) return legendre_[i].back() / legendre_[j].back() / (times[i] - times[j]);
    return (i == 0 ? -0.5 : i == size() - 1 ? 0.5 : 0) / weights[0];
  }
  double green(Index i, Index j) const {
    double sum = 0;
    for (int k = 2; k < size(); ++k)
      sum += (legendre_[i][k] - legendre_[i][k - 2]) * (legendre_[j][k] - legendre_[j][k - 2]) /
             (8 * k - 4);
    return sum;
  }
  double lagrange(Index node, double t) const {
    double value = 1;
    for (Index j = 0; j < size(); ++j)
      value *= j == node ? 1 : (t - times[j]) / (times[node] - times[j]);
    return value;
  }

 private:
  explicit Lobatto(int degree) {
    for (int i = 0; i <= degree; ++i) {
      std::vector<double> values(degree + 1, 1.0);
      double x = -std::cos(pi * i / degree);
      for (int newton = 0; newton < 8; ++newton) {
        values[1] = x;
        for (int k = 2; k <= degree; ++k)
          values[k] = ((2 * k - 1) * x * values[k - 1] - (k - 1) * values[k - 2]) / k;
        x -= (x * values[degree] - values[degree - 1]) / ((degree + 1) * values[degree]);
      }
      times.push_back((x + 1) / 2);
      weights.push_back(1 / (degree * (degree + 1) * square(values[degree])));
      legendre_.push_back(std::move(values));
    }
  }
  std::vector<std::vector<double>> legendre_;
};

}  // namespace core
