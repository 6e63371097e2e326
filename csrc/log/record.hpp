// What Python decides for a call, and the record of a solved log.
#pragma once

#include "geometry/cut_locus.hpp"
#include "geometry/reduced.hpp"

namespace core {

// Thrown for an item that is left to torch.
struct Declined : std::exception {};

enum class Solver : std::uint8_t { closed_form, shooting, search };

struct Plan {
  Named named;
  std::vector<Index> blocks;
  DoubtLimits doubt, frame_doubt;
  double alpha = named.at("alpha"), scale = named.at("scale"), rounding = named.at("rounding");
  double tolerance = named.at("tolerance"), goal = named.at("goal");
  double search_goal = named.at("search_goal"), flat_curvature = named.at("flat_curvature");
  double derivative_goal = named.at("derivative_goal");
  double derivative_limit = named.at("derivative_limit"), step_slack = named.at("step_slack");
  bool closed_form = count("closed_form");
  Index max_iterations = count("max_iterations");
  Index max_mean_iterations = count("max_mean_iterations");
  Index restarts = count("restarts"), classes = count("classes"), starts = count("starts");

  Index count(const char* name) const { return static_cast<Index>(named.at(name)); }
};

template <class M>
struct Log {
  Reduced<M> velocity;
  double length2 = infinity, residual = infinity, slide = 0;
  Index iterations = 0;
  Solver solver = Solver::shooting;

  double length2_to_beat(double tolerance) const {
    return residual <= tolerance ? length2 : infinity;
  }
};

template <class M>
Log<M> record(const Geometry<M>& geometry, Reduced<M> velocity, const Gap<M>& gap,
              Index iterations) {
  // The first variation of length across the gap makes the error quadratic in the residual.
  const double length2 =
      geometry.inner(velocity, velocity) +
      (gap.residual < tuning::first_order_residual ? 2 * geometry.inner(velocity, gap.vector) : 0);
  return {std::move(velocity), std::max(length2, 0.0), gap.residual, gap.slide, iterations};
}

}  // namespace core
