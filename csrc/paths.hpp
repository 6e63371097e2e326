// Curves to a target, and descent on their energy, as in solvers/log/starts.py and paths.py.
#pragma once

#include <optional>

#include "geodesic.hpp"
#include "iterative.hpp"

namespace core {

constexpr int coarse_degree = 6, fine_degree = 12;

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
  // The same polynomial at the nodes of another degree.
  Nodes resample(int degree) const {
    const Lobatto &from = Lobatto::of(static_cast<int>(this->size()) - 1),
                  &to = Lobatto::of(degree);
    return mix(degree + 1, [&](Index i, Index j) { return from.lagrange(j, to.times[i]); });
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
        rule_(Lobatto::of(degree)),
        size_(degree + 1),
        ceiling_(ceiling),
        tolerance_(tolerance) {
    for (Index i = 0; i < size_ * size_; ++i) {
      derivative_.push_back(rule_.derivative(i / size_, i % size_));
      green_.push_back(rule_.green(i / size_, i % size_));
    }
  }

  Curve<M> evaluate(Nodes<M> nodes, Index iterations) const {
    const double alpha = geometry_.alpha;
    for (Index i = 1; i < size_; ++i) nodes[i] = orthonormalise(nodes[i]);
    const Nodes<M> velocity =
        nodes.mix(size_, [&](Index i, Index j) { return derivative_[i * size_ + j]; });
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
        momentum.mix(size_, [&](Index i, Index j) { return derivative_[j * size_ + i]; });
    for (Index i = 0; i < size_; ++i) {
      if (alpha != 1) add_product(gradient[i], rule_.weights[i], velocity[i], adjoint(along[i]));
      if (i > 0 && i + 1 < size_)
        add_product(gradient[i], -1, nodes[i], sym(cross(nodes[i], gradient[i])));
    }
    Reduced<M> start{-1 / alpha * geometry_.horizontal(gradient[0].top), -1 * gradient[0].rest};
    hold_ends(nodes, gradient);
    const double slope2 = dot(gradient, gradient);
    const bool goes_on =
        slope2 >= square(tolerance_) && 2 * cost - 30 / std::min(alpha, 1.0) * slope2 < ceiling_;
    return {
        std::move(nodes), std::move(gradient), std::move(start), cost, 10 * epsilon * cost, slope2,
        !goes_on,         iterations};
  }

  Nodes<M> precondition(const Curve<M>& curve, Nodes<M> gradient) const {
    const double stretch = 1 / std::sqrt(geometry_.alpha);
    M slide(geometry_.p, geometry_.p);
    const auto balance = [&](Nodes<M>& z, bool gathers) {
      for (Index i = 1; i < size_ - !geometry_.blocks(); ++i) {
        const M along = cross(curve.nodes[i], z[i]);
        M turning = stretch * skew(along) - along;
        if (gathers)
          add(slide, rule_.times[i], along);
        else
          add(turning, rule_.times[i], slide);
        add_product(z[i], 1, curve.nodes[i], turning);
      }
    };
    balance(gradient, true);
    slide = 1 / std::min(geometry_.alpha, 1.0) * geometry_.diagonal_blocks(skew(slide));
    Nodes<M> smooth = gradient.mix(size_, [&](Index i, Index j) { return green_[i * size_ + j]; });
    balance(smooth, false);
    return smooth;
  }

  Curve<M> advance(const Curve<M>& curve, Nodes<M>& step) const {
    hold_ends(curve.nodes, step);
    double longest = 0;
    for (const Reduced<M>& move : step) longest = std::max(longest, dot(move, move));
    scale(step, std::min(1.0, 0.6 * std::sqrt(std::sqrt(geometry_.p) / longest)));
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
  const Lobatto& rule_;
  Index size_;
  double ceiling_, tolerance_;
  List<double> derivative_, green_;
};

template <class M>
Reduced<M> tangent_noise(const Geometry<M>& geometry, Index seed) {
  const Index p = geometry.p;
  M rest = fixed_noise<M>(p, p, 2 * seed + 1);
  for (Index i = geometry.k; i < p; ++i) scale_row(rest, i, 0);
  return 1 / std::sqrt(p + geometry.k) * Reduced<M>{skew(fixed_noise<M>(p, p, 2 * seed + 2)), rest};
}

// The nearest frame to I + end. With a `phase`, half of the rotation nearest to 1 that takes I to
// the end, after its weakest normal direction is turned by that phase.
template <class M>
Reduced<M> midpoint(const Geometry<M>& geometry, const Reduced<M>& end,
                    std::optional<typename M::Scalar> phase = {}) {
  using Wide = typename M::Large;
  const Index p = geometry.p, k = geometry.k, size = p + k;
  Wide rows = tabulate<Wide>(p, size, [&](Index i, Index j) {
    return conjugate(j < p ? end.top(j, i) : end.rest(j - p, i));
  });
  if (phase && k) {
    const Wide axes =
        tabulate<Wide>(k, size, [&](Index i, Index j) { return j == p + i ? 1.0 : 0.0; }) +
        1e-9 * fixed_noise<Wide>(k, size, 0);
    Svd<Wide> normal(axes - axes * adjoint(rows) * rows);
    const auto completed = [&] {
      const Wide polar = normal.polar();
      return tabulate<Wide>(size, size,
                            [&](Index i, Index j) { return i < p ? rows(i, j) : polar(i - p, j); });
    };
    scale_row(normal.right, normal.weakest(0, k), reverses(completed()) ? -1 : *phase);
    rows = completed();
  }
  const Wide noise = 1000 * epsilon * skew(fixed_noise<Wide>(size, size, 0));
  const Wide half = Svd<Wide>(tabulate<Wide>(rows.rows(), size, [&](Index i, Index j) {
                      return rows(i, j) + noise(i, j) + (i == j ? 1.0 : 0.0);
                    })).polar();
  const auto part = [&](Index first) {
    return tabulate<M>(p, p, [&](Index i, Index j) {
      return first + i < size ? conjugate(half(j, first + i)) : 0.0;
    });
  };
  return {part(0), part(p)};
}

// The curve with this number, as a parabola. The first are the likeliest.
template <class M>
Nodes<M> start_curve(const Geometry<M>& geometry, Reduced<M> end, Index index) {
  const auto through = [&](Reduced<M> middle) {
    return Nodes<M>{{Reduced<M>::origin(geometry.p), std::move(middle), end}};
  };
  if (geometry.blocks() && index) {
    const M turn = geometry.diagonal_blocks(tangent_noise(geometry, index).top);
    const double width = dot(geometry.inside, geometry.inside) / static_cast<double>(geometry.p);
    end = end *
          expm(2 * std::sqrt(static_cast<double>(geometry.p + geometry.k) / width) * turn, epsilon);
  } else if (index == 1) {
    return through(midpoint(geometry, end, 1.0));
  } else if constexpr (M::is_complex) {
    if (index == 2 || index == 3)
      return through(
          midpoint(geometry, end, std::polar(1.0, 2 * pi * static_cast<double>(index - 1) / 3)));
  }
  return through(orthonormalise(midpoint(geometry, end) +
                                (index ? 0.6 : 0.05) * tangent_noise(geometry, index + 1)));
}

}  // namespace core
