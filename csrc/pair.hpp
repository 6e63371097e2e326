// The log between two n x p frames: the stages of solvers/log/stages.py, up to the last resort.
#pragma once

#include "search.hpp"

namespace core {

constexpr double gram_noise = 64 * epsilon;

// Replaces x by its polar factor. Returns false if x is no frame, by the limits of
// geometry/frames.py.
template <class M, class Tall>
bool make_frame(Tall& x) {
  for (int step = 0;; ++step) {
    const M error = plus_identity(cross<M>(x, x), -1);
    const double drift = norm(error);
    if (drift <= gram_noise * std::sqrt(x.cols()) || step == 10) return true;
    if (!(drift < 0.69)) return false;
    for (Index i = 0; step == 0 && drift > 0.0099 && i < x.cols() * x.cols(); ++i)
      if (std::abs(error(i / x.cols(), i % x.cols())) > 0.0099) return false;
    x = x * plus_identity(error * plus_identity(0.375 * error, -0.5));
    if (drift < 1e-5) return true;
  }
}

template <class M>
class Pair {
 public:
  using Tall = typename M::Large;
  Pair(const Geometry<M>& geometry, const Plan& plan, const Tall& x, const Tall& y)
      : overlap(cross<M>(x, y)), geometry_(geometry), plan_(plan), x_(x), y_(y) {}

  // A smooth guess at the coefficients [A; C].
  Reduced<M> estimate() const {
    return plan_.closed_form ? grassmann_log(geometry_, overlap, plan_.goal / 30)
                             : series_log(geometry_, overlap);
  }

  // Shoots from coefficients, in the basis that the Cholesky factor of 1 - M^H M stands for.
  void follow(Reduced<M> start, double goal, bool exact) {
    const Cholesky basis(plus_identity(-1 * cross<M>(overlap, overlap), 1 + 4 * gram_noise));
    if (!basis.is_definite) return;
    start.rest = basis.upper * start.rest;
    log = shoot(geometry_, {overlap, basis.upper}, std::move(start), goal, plan_.max_iterations,
                exact ? std::max(square(goal), plan_.tolerance / 3000) : 0, plan_.tolerance);
    coefficients = {log.velocity.top, cross<M>(basis.inverse_adjoint, log.velocity.rest)};
    log.residual += basis_error();
  }
  // How far that basis may move the end point, and so the length.
  double basis_error() const {
    return 3 * gram_noise * norm(cross<M>(coefficients.rest, coefficients.rest));
  }
  bool is_doubtful() const {
    return !plan_.closed_form && plan_.restarts &&
           may_be_past_cut(geometry_, plan_.doubt, log.velocity);
  }

  // A log that needs no search may stop at a residual of `enough`.
  void solve(double enough = 0) {
    const bool is_group = !geometry_.k && !geometry_.blocks();
    if (is_group && reverses(overlap)) throw Declined();
    if (!is_group && !is_plainly_far())
      follow(estimate(), std::max(enough / 2, plan_.goal), enough > 0);
    if (!(log.residual <= std::max(enough, plan_.tolerance)) || is_doubtful())
      solve_in_basis(is_group);
    if (plan_.closed_form || is_group) log.solver = Solver::closed_form;
  }

  // With the rounding of the tangent to the input's precision.
  double residual() const { return log.residual + plan_.rounding / 2 * norm(log.velocity); }

  Tall tangent() const {
    Tall sum(geometry_.n, geometry_.p);
    add_product(sum, 1, x_, add_tangent_off_base(sum, 1));
    return sum;
  }
  // Adds `weight` times the tangent, but for a multiple of x, whose factor it returns unweighted.
  M add_tangent_off_base(Tall& sum, double weight) const {
    const bool has_basis = q_.rows() > 0;
    add_product(sum, weight, has_basis ? q_ : y_,
                has_basis ? log.velocity.rest : coefficients.rest);
    return has_basis ? log.velocity.top : along();
  }
  // The tangent's coefficient on x, when the other is on y.
  M along() const { return coefficients.top - overlap * coefficients.rest; }

  M overlap;
  Log<M> log{0 * Reduced<M>::origin(overlap.cols())};
  Reduced<M> coefficients = log.velocity;

 private:
  bool is_plainly_far() const {
    if (plan_.closed_form || norm(plus_identity(overlap, -1)) < (geometry_.blocks() ? 0.8 : 1.9))
      return false;
    if (!geometry_.blocks())
      return !eigenvalues_below(-1 * sym(overlap), -std::cos(plan_.doubt.angle));
    const M blocks = geometry_.diagonal_blocks(overlap);
    return !eigenvalues_below(-1 * cross<M>(blocks, blocks), -square(0.2));
  }

  void solve_in_basis(bool is_group) {
    q_ = complement(x_, y_);
    const Reduced<M> target{overlap, cross<M>(q_, y_)};
    const Index spent = log.iterations;
    if (is_group || plan_.closed_form)
      coefficients = is_group ? Reduced<M>{unitary_log(overlap), target.rest} : estimate();
    if (is_group || plan_.closed_form || log.residual < 1e-3) {
      log = shoot(geometry_, target, {coefficients.top, target.rest * coefficients.rest},
                  plan_.search_goal, plan_.max_iterations, epsilon);
      log.iterations += spent;
    } else {
      log = {0 * target, infinity, infinity, 0, spent};
    }
    if (!is_group && !plan_.closed_form && (!(log.residual <= plan_.tolerance) || is_doubtful())) {
      // Python searches among sign classes that are too many to list.
      const Index bits = geometry_.blocks() - (!geometry_.k && !M::is_complex);
      if (bits <= 16 && (Index{1} << bits <= plan_.class_budget || !plan_.restarts))
        Search(geometry_, plan_, target, log).run();
      else
        log.residual = infinity;
    }
    // As `bounded_coefficients` in geometry/bases.py.
    const Svd<M> svd(target.rest);
    M rows = svd.left * log.velocity.rest;
    for (Index i = 0; i < geometry_.p; ++i)
      scale_row(rows, i,
                std::real(row_dot(rows, i, i)) * plan_.rounding < square(svd.values[i])
                    ? 1 / svd.values[i]
                    : 0);
    coefficients = {log.velocity.top, cross<M>(svd.right, rows)};
  }

  const Geometry<M>& geometry_;
  const Plan& plan_;
  const Tall &x_, &y_;
  Tall q_;
};

}  // namespace core
