// Straightens curves by descent on their energy.
#pragma once

#include "geometry/metric.hpp"
#include "linalg/lobatto.hpp"

namespace core {

// One reduced matrix at each Lobatto node.
template <class M>
struct Nodes : List<Reduced<M>> {
  friend double dot(const Nodes& a, const Nodes& b) {
    double sum = 0;
    for (size_t i = 0; i < a.size(); ++i) sum += dot(a[i], b[i]);
    return sum;
  }
  friend void add(Nodes& a, double factor, const Nodes& b) {
    for (size_t i = 0; i < a.size(); ++i) add(a[i], factor, b[i]);
  }
  friend void scale(Nodes& a, double factor) {
    for (Reduced<M>& node : a) scale(node, factor);
  }
  // The `count` nodes sum_j weight(i, j) node j.
  template <class Weight>
  Nodes mix(size_t count, Weight weight) const {
    Nodes result;
    result.reserve(count);
    for (size_t i = 0; i < count; ++i) {
      Reduced<M> sum = weight(i, 0) * this->front();
      for (size_t j = 1; j < this->size(); ++j) add(sum, weight(i, j), (*this)[j]);
      result.push_back(std::move(sum));
    }
    return result;
  }
  // The same polynomial at the nodes of the next degree.
  Nodes resample() const {
    const std::vector<double>& matrix = resamplings.at(this->size() - 1);
    return mix(matrix.size() / this->size(),
               [&](Index i, Index j) { return matrix[i * this->size() + j]; });
  }
};

template <class M>
struct Curve {
  Nodes<M> nodes, gradient;
  Reduced<M> velocity;
  double cost, noise, slope2;  // the cost is half the energy
  bool finished;
  Index iterations;
};

template <class M>
class Energy {
 public:
  Energy(const Geometry<M>& geometry, int degree, double ceiling, double tolerance)
      : geometry_(geometry),
        rule_(lobatto(degree)),
        size_(degree + 1),
        ceiling_(ceiling),
        tolerance_(tolerance) {}

  Curve<M> evaluate(Nodes<M> nodes, Index iterations) const {
    const double alpha = geometry_.alpha;
    for (Index i = 1; i < size_; ++i) nodes[i] = orthonormalise(nodes[i]);
    const Nodes<M> velocity =
        nodes.mix(size_, [&](Index i, Index j) { return rule_.derivative[i * size_ + j]; });
    Nodes<M> momentum = velocity;
    List<M> along;
    for (Index i = 0; i < size_; ++i) {
      if (alpha != 1) {
        const M overlap = cross(nodes[i], velocity[i]);
        along.push_back((alpha - 1) * (alpha < 1 ? skew(overlap) : overlap));
        add_product(momentum[i], 1, nodes[i], along[i]);
      }
      scale(momentum[i], rule_.weights[i]);
    }
    const double cost = dot(momentum, velocity) / 2;
    Nodes<M> gradient =
        momentum.mix(size_, [&](Index i, Index j) { return rule_.derivative[j * size_ + i]; });
    for (Index i = 0; i < size_; ++i) {
      if (alpha != 1) add_product(gradient[i], rule_.weights[i], velocity[i], adjoint(along[i]));
      if (i > 0 && i + 1 < size_)
        add_product(gradient[i], -1, nodes[i], sym(cross(nodes[i], gradient[i])));
    }
    Reduced<M> start{-1 / alpha * geometry_.horizontal(gradient[0].top), -1 * gradient[0].rest};
    hold_ends(nodes, gradient);
    const double slope2 = dot(gradient, gradient);
    const bool goes_on = slope2 >= square(tolerance_) &&
                         2 * cost - tuning::saddle_hope / std::min(alpha, 1.0) * slope2 < ceiling_;
    return {std::move(nodes),
            std::move(gradient),
            std::move(start),
            cost,
            tuning::energy_roundings * epsilon * cost,
            slope2,
            !goes_on,
            iterations};
  }

  Nodes<M> precondition(const Curve<M>& curve, Nodes<M> gradient) const {
    const double turn_scale = 1 / std::sqrt(geometry_.alpha);
    M slide(geometry_.p, geometry_.p);
    const auto balance = [&](Nodes<M>& z, bool gathers) {
      for (Index i = 1; i < size_ - !geometry_.blocks(); ++i) {
        const M along = cross(curve.nodes[i], z[i]);
        M turning = turn_scale * skew(along) - along;
        if (gathers)
          add(slide, rule_.times[i], along);
        else
          add(turning, rule_.times[i], slide);
        add_product(z[i], 1, curve.nodes[i], turning);
      }
    };
    balance(gradient, true);
    slide = 1 / std::min(geometry_.alpha, 1.0) * geometry_.diagonal_blocks(skew(slide));
    Nodes<M> smooth =
        gradient.mix(size_, [&](Index i, Index j) { return rule_.green[i * size_ + j]; });
    balance(smooth, false);
    return smooth;
  }

  Curve<M> advance(const Curve<M>& curve, Nodes<M>& step) const {
    hold_ends(curve.nodes, step);
    double longest = 0;
    for (const Reduced<M>& move : step) longest = std::max(longest, dot(move, move));
    scale(step, std::min(1.0, tuning::longest_move * std::sqrt(std::sqrt(geometry_.p) / longest)));
    return evaluate(curve.nodes + step, curve.iterations + 1);
  }

 private:
  void hold_ends(const Nodes<M>& nodes, Nodes<M>& move) const {
    scale(move.front(), 0);
    if (geometry_.blocks())
      move.back() =
          nodes.back() * geometry_.diagonal_blocks(skew(cross(nodes.back(), move.back())));
    else
      scale(move.back(), 0);
  }

  const Geometry<M>& geometry_;
  const Rule& rule_;
  Index size_;
  double ceiling_, tolerance_;
};

}  // namespace core
