// Eigenvectors of a small Hermitian matrix: Householder reflections make it tridiagonal, and
// shifted QL steps diagonal. At these sizes LAPACK's time is mostly the overhead of its calls.
#pragma once

#include <numeric>

#include "linalg/products.hpp"

namespace core {

// left a left^H = diag(values), to the rounding of a's norm. The values are in no order.
template <class M>
class Eigh {
  using Scalar = typename M::Scalar;

 public:
  M left;
  List<double> values;
  bool has_converged = true;

  explicit Eigh(M a) : left(identity<M>(a.rows())), values(a.rows()), beside_(a.rows()) {
    const double size = norm(a);
    has_converged = size < infinity;
    if (size == 0 || !has_converged) return;
    scale(a, 1 / size);
    make_tridiagonal(a);
    for (Index first = 0; first < a.rows() && has_converged; ++first) isolate(first);
    for (double& value : values) value *= size;
  }

  // From the smallest value up.
  List<Index> order() const {
    List<Index> indices(values.size());
    std::iota(indices.begin(), indices.end(), 0);
    for (size_t i = 1; i < indices.size(); ++i)
      for (size_t j = i; j > 0 && values[indices[j]] < values[indices[j - 1]]; --j)
        std::swap(indices[j], indices[j - 1]);
    return indices;
  }

 private:
  List<double> beside_;  // the entries beside the diagonal

  static INLINE void add_row(M& to, Index i, Scalar factor, const M& from, Index j) {
    const Index count = to.stride();
    for (int plane = 0; plane < M::planes; ++plane) {
      Lanes* sum = to.row(i, plane);
      const Lanes *same = from.row(j, plane), *other = from.row(j, M::planes - 1 - plane);
      const double turn = plane ? std::imag(factor) : -std::imag(factor);
      for (Index k = 0; k < count; ++k) {
        sum[k] += std::real(factor) * same[k];
        if constexpr (M::is_complex) sum[k] += turn * other[k];
      }
    }
  }

  void make_tridiagonal(M& a) {
    const Index n = a.rows();
    for (Index k = 0; k + 1 < n; ++k) {
      double length2 = 0;
      for (Index i = k + 1; i < n; ++i) length2 += std::norm(a(k, i));
      if (length2 < square(epsilon)) continue;
      const double length = std::sqrt(length2), first = std::sqrt(std::norm(a(k, k + 1)));
      const Scalar phase = first > square(epsilon) ? a(k, k + 1) / first : Scalar(1);
      // The reflection is 1 - v v^H. The rows of `work` are v^H, then v^H a, then v^H left.
      M work(3, n);
      const double unit = 1 / std::sqrt(length * (length + first));
      for (Index i = k + 1; i < n; ++i) work.set(0, i, unit * a(k, i));
      work.set(0, k + 1, work(0, k + 1) + unit * length * phase);
      for (Index i = k + 1; i < n; ++i) {
        add_row(work, 1, work(0, i), a, i);
        add_row(work, 2, work(0, i), left, i);
      }
      add_row(work, 1, -std::real(row_dot(work, 0, 1)) / 2, work, 0);
      for (Index i = k + 1; i < n; ++i) {
        add_row(a, i, -conjugate(work(0, i)), work, 1);
        add_row(a, i, -conjugate(work(1, i)), work, 0);
        add_row(left, i, -conjugate(work(0, i)), work, 2);
      }
      // The entry beside the diagonal is now -phase length. A phase on the next row makes it real.
      for (Index j = 0; j < n; ++j) left.set(k + 1, j, -phase * left(k + 1, j));
      for (Index i = k + 2; i < n; ++i) {
        a.set(k + 1, i, -phase * a(k + 1, i));
        a.set(i, k + 1, conjugate(a(k + 1, i)));
      }
      beside_[k] = length;
    }
    for (Index i = 0; i < n; ++i) values[i] = std::real(a(i, i));
  }

  // Steps until values[first] is an eigenvalue.
  void isolate(Index first) {
    for (int steps = 0; steps < tuning::ql_steps; ++steps) {
      Index last = first;
      while (std::abs(beside_[last]) > epsilon / 2) ++last;  // the final entry is zero
      if (last == first) {
        has_converged = std::isfinite(values[first]);
        return;
      }
      step(first, last);
    }
    has_converged = false;
  }

  // One implicit step with Wilkinson's shift: rotations chase a bulge from `last` up to `first`.
  void step(Index first, Index last) {
    const double ratio = (values[first + 1] - values[first]) / (2 * beside_[first]);
    const double root = std::copysign(std::sqrt(square(ratio) + 1), ratio);
    double pivot = values[last] - values[first] + beside_[first] / (ratio + root);
    double cosine = 1, sine = 1, moved = 0;
    for (Index i = last - 1; i >= first; --i) {
      const double bulge = sine * beside_[i], kept = cosine * beside_[i];
      const double length = std::sqrt(square(bulge) + square(pivot));
      beside_[i + 1] = length, sine = bulge / length, cosine = pivot / length;
      const double lower = values[i + 1] - moved;
      const double mixed = (values[i] - lower) * sine + 2 * cosine * kept;
      moved = sine * mixed, values[i + 1] = lower + moved, pivot = cosine * mixed - kept;
      rotate(i, cosine, sine);
    }
    values[first] -= moved, beside_[first] = pivot, beside_[last] = 0;
  }

  INLINE void rotate(Index i, double cosine, double sine) {
    const Index count = left.stride();
    for (int plane = 0; plane < M::planes; ++plane) {
      Lanes *upper = left.row(i, plane), *lower = left.row(i + 1, plane);
      for (Index k = 0; k < count; ++k) {
        const Lanes above = upper[k], below = lower[k];
        upper[k] = cosine * above + -sine * below, lower[k] = sine * above + cosine * below;
      }
    }
  }
};

}  // namespace core
