// Linear solves with the Hessian of a mean's cost, and the gradients that they give.
#pragma once

#include "derivatives/differential.hpp"
#include "derivatives/subspaces.hpp"
#include "log/stages.hpp"
#include "mean/sets.hpp"

namespace core {

template <class M>
class Hessian {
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

  virtual ~Hessian() = default;

  // Hess^-T of the cotangent's tangent part. A Hessian that may be flat is left to torch.
  Step solve_transposed(const Tall& cotangent) const {
    // Twice, since the tangent part of a cotangent may be no more than its rounding.
    const Tall b = project(project(cotangent));
    if (!(norm(b) > tuning::nothing_new_roundings * epsilon * norm(cotangent))) return {0 * b};
    auto [solution, residual] = solve_linear(
        Step{b}, plan_.derivative_goal,
        [&](Step& step, double allowed) { return Step{project(product(step, allowed))}; },
        [&](const Step& step) { return Step{project(step.v)}; }, largest_gain_);
    if (!(residual <= plan_.derivative_goal)) throw Declined();
    return std::move(solution);
  }

  // A member's gradients in its point and in its weight.
  virtual std::pair<Tall, double> gradients(const Step& solution, size_t i) const = 0;

 protected:
  Hessian(const Geometry<M>& geometry, const Plan& plan, const Set<M>& set, const Tall& mean,
          double largest_gain)
      : geometry_(geometry), set_(set), mean_(mean), plan_(plan), largest_gain_(largest_gain) {}

  // A matrix whose tangent part is Hess^T times the step. It may fill in the step's images.
  virtual Tall product(Step& step, double allowed_error) const = 0;

  const Geometry<M>& geometry_;
  const Set<M>& set_;
  const Tall& mean_;

 private:
  Tall project(Tall v) const { return geometry_.project(mean_, std::move(v)); }

  const Plan& plan_;
  double largest_gain_;
};

inline double suspect_gain(const Plan& plan) {
  return 1 / (tuning::suspect_curvature * plan.flat_curvature);
}

// Of the Frechet mean; the Python file derives it.
template <class M>
class GeodesicHessian final : public Hessian<M> {
 public:
  using Tall = typename M::Large;
  using Step = typename Hessian<M>::Step;

  // `coefficients` gives those of each member's log.
  template <class Coefficients>
  GeodesicHessian(const Geometry<M>& geometry, const Plan& plan, const Set<M>& set,
                  const Tall& mean, Coefficients coefficients)
      : Hessian<M>(geometry, plan, set, mean, suspect_gain(plan)) {
    geodesics_.reserve(set.points.size());
    for (size_t i = 0; i < set.points.size(); ++i) {
      Pair<M> pair(geometry, plan, mean, set.points[i]);
      pair.coefficients = coefficients(i);
      geodesics_.emplace_back(geometry, plan, mean, pair.tangent());
    }
  }

  // A solution with no images gives zeros.
  std::pair<Tall, double> gradients(const Step& solution, size_t i) const override {
    if (solution.images.empty()) return {0 * mean_, 0};
    const Reduced<M> coordinates = geodesics_[i].coordinates(solution.v);
    return {set_.weights[i] * geodesics_[i].target_gradient(solution.images[i], solution.v,
                                                            coordinates, set_.points[i]),
            dot(geodesics_[i].velocity, coordinates)};
  }

 private:
  using Hessian<M>::geometry_, Hessian<M>::set_, Hessian<M>::mean_;

  Tall product(Step& step, double allowed_error) const override {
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
    return sum;
  }

  List<InverseDifferential<M>> geodesics_;
};

// The same for subspaces, as minus the sum of the logs' gradients in their base.
template <class M>
class SubspaceHessian final : public Hessian<M> {
 public:
  using Tall = typename M::Large;
  using Step = typename Hessian<M>::Step;

  SubspaceHessian(const Geometry<M>& geometry, const Plan& plan, const Set<M>& set,
                  const Tall& mean)
      : Hessian<M>(geometry, plan, set, mean, suspect_gain(plan)),
        outside_(geometry.p, geometry.p) {
    logs_.reserve(set.points.size());
    for (size_t i = 0; i < set.points.size(); ++i) {
      const SubspaceLog<M>& log = logs_.emplace_back(cross<M>(mean, set.points[i]));
      add_product(outside_, set.weights[i], log.c_h, adjoint(log.overlap));
      is_usable = is_usable && log.least_cosine() * plan.derivative_limit > plan.rounding;
    }
  }

  std::pair<Tall, double> gradients(const Step& solution, size_t i) const override {
    const SubspaceLog<M>& log = logs_[i];
    const M on_point = cross<M>(set_.points[i], solution.v), on_v = adjoint(on_point);
    return {
        set_.weights[i] * tangent_combination(set_.points[i], solution.v, on_point, log.c_h, mean_,
                                              adjoint(log.overlap), log.through_coefficients(on_v)),
        dot(log.c_h, on_v)};
  }

  bool is_usable = true;  // near a right angle, the closed form magnifies the input's rounding

 private:
  using Hessian<M>::set_, Hessian<M>::mean_;

  Tall product(Step& step, double) const override {
    Tall sum = step.v * outside_;
    for (size_t i = 0; i < logs_.size(); ++i) {
      const M at_overlap = logs_[i].through_coefficients(cross<M>(step.v, set_.points[i]));
      add_product(sum, -set_.weights[i], set_.points[i], adjoint(at_overlap));
    }
    return sum;
  }

  List<SubspaceLog<M>> logs_;
  M outside_;
};

}  // namespace core
