// Gaussian numbers that are the same in every call and on both back ends.
#pragma once

#include "linalg/matrices.hpp"

namespace core {

inline std::vector<double> gaussians;

template <class M>
M fixed_noise(Index rows, Index cols, Index seed) {
  const auto size = static_cast<Index>(gaussians.size());
  return tabulate<M>(rows, cols, [&](Index row, Index col) {
    const Index i = row % size, j = col % size, mixed = i * i + j + 1;
    const Index place = ((i + j) * (i + j + 1) / 2 + j + seed % size * mixed * mixed) % size;
    if constexpr (M::is_complex)
      return Complex{gaussians[place], gaussians[size - 1 - place]} / std::sqrt(2.0);
    else
      return gaussians[place];
  });
}

}  // namespace core
