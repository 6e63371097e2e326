// Linear solves with the Hessian of a mean's cost, and the gradients that they give.
#pragma once

#include "derivatives/differential.hpp"
#include "log/stages.hpp"
#include "mean/sets.hpp"

namespace core {

template <class M>
class InverseHessian {
 public:
  using Tall = typename M::Large;

  // A vector of the Hessian's solve. The members' images of it, once known, share in its sums.
  struct Step {
    Tall v;
    Nodes<M> images{};

    friend double dot(const Step& a, const Step& b) { return dot(a.v, b.v); }
    friend void add(Step& a, double factor, const Step& b) {
      add(a.v, factor, b.v);
      if (a.images.empty())
        a.images = factor * b.images;
      else
        add(a.images, factor, b.images);
    }
    friend void scale(Step& a, double factor) {
      scale(a.v, factor);
      scale(a.images, factor);
    }
  };

  // `coefficients` gives those of each member's log.
  template <class Coefficients>
  InverseHessian(const Geometry<M>& geometry, const Plan& plan, const Set<M>& set, const Tall& mean,
                 Coefficients coefficients)
      : geometry_(geometry), plan_(plan), set_(set), mean_(mean) {
    geodesics_.reserve(set.points.size());
    for (size_t i = 0; i < set.points.size(); ++i) {
      Pair<M> pair(geometry, plan, mean, set.points[i]);
      pair.coefficients = coefficients(i);
      geodesics_.emplace_back(geometry, plan, mean, pair.tangent());
    }
  }

  // Hess^-T of the cotangent's tangent part. A Hessian that may be flat is left to torch.
  Step solve_transposed(const Tall& cotangent) const {
    // Twice, since the tangent part of a cotangent may be no more than its rounding.
    const Tall b = project(project(cotangent));
    if (!(norm(b) > tuning::nothing_new_roundings * epsilon * norm(cotangent))) return {b};
    auto [solution, residual] = solve_linear(
        Step{b}, plan_.derivative_goal,
        [&](Step& step, double allowed_error) { return Step{product(step, allowed_error)}; },
        [&](const Step& step) { return Step{project(step.v)}; },
        1 / (tuning::suspect_curvature * plan_.flat_curvature));
    if (!(residual <= plan_.derivative_goal)) throw Declined();
    return std::move(solution);
  }

  // A member's gradients in its point and in its weight. A solution with no images gives zeros.
  std::pair<Tall, double> gradients(const Step& solution, size_t i) const {
    if (solution.images.empty()) return {0 * mean_, 0};
    const Reduced<M> coordinates = geodesics_[i].coordinates(solution.v);
    return {set_.weights[i] * geodesics_[i].target_gradient(solution.images[i], solution.v,
                                                            coordinates, set_.points[i]),
            dot(geodesics_[i].velocity, coordinates)};
  }

 private:
  Tall project(Tall v) const { return geometry_.project(mean_, std::move(v)); }

  // Hess^T times the step, whose images it fills in.
  Tall product(Step& step, double allowed_error) const {
    const M top = cross<M>(mean_, step.v);
    Tall sum(geometry_.n, geometry_.p);
    Reduced<M> shared = Reduced<M>::zero(geometry_.p);  // the factors of the mean and of v
    step.images.reserve(geodesics_.size());
    for (size_t i = 0; i < geodesics_.size(); ++i) {
      const Reduced<M> coordinates{top, cross<M>(geodesics_[i].q, step.v)};
      step.images.push_back(
          geodesics_[i].solve(coordinates, std::min(allowed_error, tuning::loosest_inner_solve)));
      Reduced<M> within = geodesics_[i].end_gradient(step.images.back());
      const M& beyond = geodesics_[i].beyond();
      add_product(within, -1, coordinates, beyond);
      add_product(sum, set_.weights[i], geodesics_[i].q, within.rest);
      add(shared.top, set_.weights[i], within.top);
      add(shared.rest, set_.weights[i], beyond);
    }
    add_product(sum, 1, mean_, shared.top);
    add_product(sum, 1, step.v, shared.rest);
    return project(std::move(sum));
  }

  const Geometry<M>& geometry_;
  const Plan& plan_;
  const Set<M>& set_;
  const Tall& mean_;
  List<InverseDifferential<M>> geodesics_;
};

}  // namespace core
