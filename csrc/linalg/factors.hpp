// Factorisations of small matrices, by operations on whole rows.
#pragma once

#include "linalg/products.hpp"
#include "linalg/threads.hpp"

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
        mix_rows(upper, i, 1, factor, j, j / lanes);
        mix_rows(inverse_adjoint, i, 1, factor, j, 0, j / lanes);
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
    for (int sweep = 0, turns = 1; sweep < tuning::jacobi_sweeps && turns; ++sweep) {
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
    if (!(size > square(tuning::noise_roundings * epsilon) * std::abs(values[i] * values[j])))
      return false;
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

}  // namespace core
