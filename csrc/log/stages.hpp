// The order of a log's stages, up to those that only torch has.
#pragma once

#include "geometry/frames.hpp"
#include "log/search.hpp"

namespace core {

template <class M>
class Pair {
 public:
  using Tall = typename M::Large;
  Pair(const Geometry<M>& geometry, const Plan& plan, const Tall& x, const Tall& y)
      : overlap(cross<M>(x, y)), geometry_(geometry), plan_(plan), x_(x), y_(y) {}

  // A smooth guess at the coefficients [A; C].
  Reduced<M> estimate() const { return series_log(geometry_, overlap); }

  // Shoots from coefficients, in the basis that the Cholesky factor of 1 - M^H M stands for.
  void follow(Reduced<M> start, double goal, bool exact) {
    const Cholesky basis(
        plus_identity(cross<M>(overlap, overlap, -1), 1 + tuning::noise_roundings * gram_noise));
    if (!basis.is_definite) return;
    start.rest = basis.upper * start.rest;
    log = shoot(geometry_, {overlap, basis.upper}, std::move(start), goal, plan_.max_iterations,
                exact ? std::max(square(goal), plan_.tolerance / tuning::length_margin) : 0,
                plan_.tolerance);
    coefficients = {log.velocity.top, cross<M>(basis.inverse_adjoint, log.velocity.rest)};
    log.residual += basis_error();
  }
  // How far that basis may move the end point, and so the length.
  double basis_error() const {
    return (1 + tuning::noise_roundings / 2.0) * gram_noise *
           norm(cross<M>(coefficients.rest, coefficients.rest));
  }
  bool is_doubtful() const {
    return !plan_.closed_form && plan_.restarts &&
           may_be_past_cut(geometry_, plan_.doubt, log.velocity);
  }

  // A log that needs no search may stop at a residual of `enough`.
  void solve(double enough = 0) {
    if (plan_.closed_form) return solve_subspaces();
    const bool is_group = !geometry_.k && !geometry_.blocks();
    if (is_group && reverses(overlap)) throw Declined();
    if (!is_group && !is_plainly_far(geometry_, overlap))
      follow(estimate(), std::max(enough / 2, plan_.goal), enough > 0);
    if (!(log.residual <= std::max(enough, plan_.tolerance)) || is_doubtful())
      solve_in_basis(is_group);
    if (is_group) log.solver = Solver::closed_form;
  }

  // With the rounding of the tangent to the input's precision.
  double residual() const {
    return log.residual +
           plan_.rounding / 2 * std::sqrt(log.length2 / std::min(geometry_.alpha, 1.0));
  }

  Tall tangent() const {
    Tall sum(geometry_.n, geometry_.p);
    add_product(sum, 1, x_, add_tangent_off_base(sum, 1));
    return sum;
  }
  // Adds `weight` times the tangent, but for a multiple of x, whose factor it returns unweighted.
  M add_tangent_off_base(Tall& sum, double weight) const {
    if (q_.rows() > 0) {
      add_product(sum, weight, q_, log.velocity.rest);
      return log.velocity.top;
    }
    add_product(sum, weight, y_, coefficients.rest);
    return coefficients.top - overlap * coefficients.rest;
  }

  M overlap;
  Log<M> log{Reduced<M>::zero(overlap.cols())};
  Reduced<M> coefficients = log.velocity;

 private:
  void solve_subspaces() {
    const double root_p = std::sqrt(geometry_.p), accuracy = plan_.goal / tuning::length_margin;
    coefficients = grassmann_log(geometry_, overlap, accuracy / root_p);
    const M &c = coefficients.rest, along = overlap * c;
    log.length2 = std::max(0.0, dot(c, c) - dot(along, along));
    log.residual = accuracy + gram_noise * norm(c);
    log.solver = Solver::closed_form;
  }

  void solve_in_basis(bool is_group) {
    // Torch has cheaper searches for wide frames.
    if (geometry_.p > tuning::wide_frame && !geometry_.blocks()) throw Declined();
    q_ = complement(x_, y_);
    const Reduced<M> target{overlap, cross<M>(q_, y_)};
    const Index spent = log.iterations;
    if (is_group) coefficients = {unitary_log(overlap), target.rest};
    if (is_group || log.residual < tuning::rough) {
      log = shoot(geometry_, target, {coefficients.top, target.rest * coefficients.rest},
                  plan_.search_goal, plan_.max_iterations, epsilon);
      log.iterations += spent;
    } else {
      log = {0 * target, infinity, infinity, 0, spent};
    }
    if (!is_group && (!(log.residual <= plan_.tolerance) || is_doubtful())) {
      // Python searches among sign classes that are too many to list.
      const Index bits = geometry_.blocks() - (!geometry_.k && !M::is_complex);
      if (bits <= tuning::listed_blocks && (Index{1} << bits <= plan_.classes || !plan_.restarts))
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
