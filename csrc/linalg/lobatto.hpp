// The Gauss-Lobatto rule on [0, 1], whose tables come from Python.
#pragma once

#include <map>
#include <vector>

#include "linalg/lanes.hpp"

namespace core {

// The matrices are stored by rows.
struct Rule {
  std::vector<double> times, weights, derivative, green;
};

inline std::vector<Rule> rules;
inline std::map<Index, std::vector<double>> resamplings;  // from a degree to the next in use

inline const Rule& lobatto(Index degree) { return rules.at(degree - 1); }

}  // namespace core
