// The exponential of a skew matrix, by a scaled Taylor sum.
#pragma once

#include "linalg/products.hpp"

namespace core {

template <class M>
M skew_expm(const M& skew_matrix, double accuracy) {
  const int halvings =
      std::clamp(std::ilogb(norm(skew_matrix) + epsilon), 0, std::numeric_limits<double>::digits);
  M term = std::ldexp(1.0, -halvings) * skew_matrix, sum = plus_identity(term);
  const M step = term;
  for (int k = 2;
       k < tuning::longest_series && dot(term, term) > square(std::ldexp(accuracy, -halvings));
       ++k) {
    term = (1.0 / k) * (term * step);
    add(sum, 1, term);
  }
  for (int i = 0; i < halvings; ++i) sum = sum * sum;
  return sum;
}

}  // namespace core
