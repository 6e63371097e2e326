// Factorisations and functions of small matrices, by operations on whole rows.
#pragma once

#include "matrix.hpp"
#include "threads.hpp"

namespace core {

// gram = upper^H upper.
template <class M>
struct Cholesky {
  M upper, inverse_adjoint;
  bool is_definite = true;

  explicit Cholesky(M gram) : upper(std::move(gram)), inverse_adjoint(identity<M>(upper.cols())) {
    for (Index j = 0; j < upper.cols(); ++j) {
      const double pivot = std::real(upper(j, j));
      is_definite = pivot > 0;
      if (!is_definite) return;
      // Rows are scaled last, so that the next pivot does not wait for a square root.
      const double reciprocal = 1 / pivot;
      for (Index i = j + 1; i < upper.cols(); ++i) {
        const auto factor = -reciprocal * conjugate(upper(j, i));
        mix_rows(upper, i, 1, factor, j, j / 4);
        mix_rows(inverse_adjoint, i, 1, factor, j, 0, j / 4);
      }
      for (M* part : {&upper, &inverse_adjoint}) scale_row(*part, j, std::sqrt(reciprocal));
    }
  }
};

template <class M>
bool eigenvalues_below(const M& hermitian, double limit) {
  return Cholesky(plus_identity(-1 * hermitian, limit)).is_definite;
}

// left a = diag(values) right, by Jacobi rotations of the rows, which keep diagonal blocks apart.
// The values are in no order. A row of `right` is zero if its value is.
template <class M>
struct Svd {
  M left, right;
  List<double> values;

  explicit Svd(M a) : left(identity<M>(a.rows())), right(std::move(a)), values(right.rows()) {
    for (int sweep = 0, turns = 1; sweep < 40 && turns; ++sweep) {
      Job::poll();
      turns = 0;
      for (Index i = 0; i < right.rows(); ++i) values[i] = std::real(row_dot(right, i, i));
      // Pairs at one distance are independent, so their square roots overlap in time.
      for (Index apart = 1; apart < right.rows(); ++apart)
        for (Index parity = 0; parity < 2; ++parity)
          for (Index i = 0; i + apart < right.rows(); ++i)
            if ((i & (apart & -apart) ? 1 : 0) == parity) turns += turn(i, i + apart);
    }
    for (Index i = 0; i < right.rows(); ++i) {
      values[i] = std::sqrt(std::real(row_dot(right, i, i)));
      if (values[i] > 0) scale_row(right, i, 1 / values[i]);
    }
  }
  M polar() const { return cross<M>(left, right); }
  Index weakest(Index first, Index last) const {
    return std::min_element(values.begin() + first, values.begin() + last) - values.begin();
  }

 private:
  bool turn(Index i, Index j) {
    const auto overlap = row_dot(right, i, j);
    const double size = std::norm(overlap), spread = (values[j] - values[i]) / 2;
    if (!(size > square(4 * epsilon) * std::abs(values[i] * values[j]))) return false;
    const double slope = 1 / (spread + std::copysign(std::sqrt(square(spread) + size), spread));
    const double secant = std::sqrt(1 + square(slope) * size), cosine = 1 / secant;
    const auto tangent = slope * overlap;
    for (M* part : {&left, &right}) {
      mix_rows(*part, i, cosine, -cosine * tangent, j);
      mix_rows(*part, j, secant, conjugate(tangent), i);
    }
    values[i] -= slope * size;
    values[j] += slope * size;
    return true;
  }
};

// For a Hermitian matrix of norm at most one, `left` holds the conjugate eigenvectors.
template <class M>
Svd<M> eigen(const M& hermitian) {
  Svd<M> shifted(plus_identity(hermitian, 2));
  for (double& value : shifted.values) value = std::clamp(value - 2, -1.0, 1.0);
  return shifted;
}

template <class M>
M newton_schulz_step(const M& a) {
  return a * plus_identity(-0.5 * cross<M>(a, a), 1.5);
}

// Whether a real matrix has a negative determinant.
template <class M>
bool reverses(M a) {
  bool negative = false;
  for (Index j = 0; !M::is_complex && j < a.cols(); ++j) {
    Index best = j;
    for (Index i = j + 1; i < a.cols(); ++i)
      if (std::abs(a(i, j)) > std::abs(a(best, j))) best = i;
    if (best != j) mix_rows(a, j, 1, std::real(a(j, j) * a(best, j)) < 0 ? -1 : 1, best);
    if (std::abs(a(j, j)) == 0) return false;
    negative ^= std::real(a(j, j)) < 0;
    for (Index i = j + 1; i < a.cols(); ++i) mix_rows(a, i, 1, -a(i, j) / a(j, j), j);
  }
  return negative;
}

template <class M>
M expm(const M& skew_matrix, double accuracy) {
  const int halvings = std::clamp(std::ilogb(norm(skew_matrix) + epsilon), 0, 40);
  M term = std::ldexp(1.0, -halvings) * skew_matrix, sum = plus_identity(term);
  const M step = term;
  for (int k = 2; k < 40 && dot(term, term) > square(std::ldexp(accuracy, -halvings)); ++k) {
    term = (1.0 / k) * (term * step);
    add(sum, 1, term);
  }
  for (int i = 0; i < halvings; ++i) sum = sum * sum;
  return sum;
}

inline double angle_over_sine(double cosine) {
  const double angle = std::acos(std::min(cosine, 1.0));
  return angle > 0 ? angle / std::sin(angle) : 1;
}

// The skew logarithm of least norm; linalg/logm.py explains it.
template <class M>
M unitary_log(const M& u) {
  const Index size = u.cols();
  const Svd<M> basis = eigen(sym(u));
  List<double> edges{-0.9, 0};
  for (const double cosine : basis.values)
    if (cosine > -0.9 && cosine < 0) edges.push_back(cosine);
  std::sort(edges.begin(), edges.end());
  size_t widest = 0;
  for (size_t i = 1; i + 1 < edges.size(); ++i)
    if (edges[i + 1] - edges[i] > edges[widest + 1] - edges[widest]) widest = i;
  const auto large = [&](Index i) {
    return basis.values[i] < (edges[widest] + edges[widest + 1]) / 2;
  };
  const auto where = [&](auto test) {
    return tabulate<M>(size, size, [&](Index i, Index j) { return test(i, j) ? 1.0 : 0.0; });
  };
  const M inside = where([&](Index i, Index j) { return large(i) && large(j); });
  M log = masked(skew(basis.left * u * adjoint(basis.left)),
                 where([&](Index i, Index j) { return large(i) == large(j); }));
  M structure = skew(
      Svd<M>(masked(log + 200 * epsilon * skew(fixed_noise<M>(size, size, 0)), inside)).polar());
  for (int i = 0; i < 4; ++i) structure = skew(newton_schulz_step(structure));
  for (Index i = 0; i < size; ++i)
    scale_row(log, i,
              large(i) ? -angle_over_sine(-basis.values[i]) : angle_over_sine(basis.values[i]));
  return skew(cross<M>(basis.left, (log + pi * structure) * basis.left));
}

// min(p, n - p) orthonormal columns normal to the frame x whose span with it holds `towards`,
// then zero columns up to p.
template <class Tall>
Tall complement(const Tall& x, const Tall& towards) {
  const Index n = x.rows(), p = x.cols(), wanted = std::min(2 * p, n);
  Tall rows = tabulate<Tall>(2 * p, n, [&](Index i, Index j) { return i < p ? x(j, i) : 0.0; });
  for (Index found = p, candidate = 0; found < wanted && candidate < p + n; ++candidate) {
    for (Index j = 0; j < n; ++j)
      rows.set(found, j, candidate < p ? towards(j, candidate) : j == candidate - p ? 1.0 : 0.0);
    double least = candidate < p ? 50 * epsilon : 0.5 / std::sqrt(n), length = 0;
    for (int pass = 0; pass < 3 && length < 0.7; ++pass, least = 0) {
      for (Index i = 0; i < found; ++i) mix_rows(rows, found, 1, -row_dot(rows, found, i), i);
      length = std::sqrt(std::real(row_dot(rows, found, found)));
      if (!(length > least)) break;
      scale_row(rows, found, 1 / length);
    }
    found += length >= 0.7;
  }
  return tabulate<Tall>(n, p, [&](Index i, Index j) { return rows(p + j, i); });
}

}  // namespace core
