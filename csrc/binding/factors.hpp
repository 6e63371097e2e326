// The operations that take a block polar factor. They decline a matrix that is not regular.
#pragma once

#include "binding/define.hpp"
#include "binding/loading.hpp"
#include "geometry/block_polar.hpp"

namespace core {

template <class M>
BlockPolar<M> regular_polar(const Call& call, const Geometry<M>& geometry, typename M::Large a) {
  BlockPolar<M> polar(geometry, std::move(a), call.plan.rounding);
  if (!polar.is_regular()) throw Declined();
  return polar;
}

template <class M>
void factors(Call& call, const Geometry<M>& geometry) {
  const Batch as = call.input(0), frames = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    frames.store(item, regular_polar(call, geometry, as.load<typename M::Large>(item)).factor());
  });
}

template <class M>
void factor_gradients(Call& call, const Geometry<M>& geometry) {
  const Batch as = call.input(0), bs = call.input(1), at_a = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    const auto [b, size] = load_vector<M>(bs, item);
    const auto polar = regular_polar(call, geometry, as.load<typename M::Large>(item));
    at_a.store(item, size * polar.gradient(b));
  });
}

// The gradient in a matrix whose nearest frame is itself, x, from any gradient in that frame.
template <class M, class Tall>
Tall tangent_part(const Tall& x, Tall gradient) {
  add_product(gradient, -1, x, sym(cross<M>(x, gradient)));
  return gradient;
}

// The second input: m x n matrices, which items share and which are read only once.
template <class Tall>
class Matrices {
 public:
  explicit Matrices(const Call& call)
      : rows(call.inputs.at(1).shape(static_cast<Index>(call.shape.size()))),
        batch_(call.inputs[1], call.shape, rows, call.n) {
    for (Index item = 0; item < Call::count(call.shape); ++item)
      if (const auto [entry, is_new] = loaded_.try_emplace(batch_.place(item)); is_new)
        entry->second = batch_.load<Tall>(item);
  }
  const Tall& at(Index item) const { return loaded_.at(batch_.place(item)); }
  const Index rows;

 private:
  Batch batch_;
  std::unordered_map<const char*, Tall> loaded_;
};

template <class M>
void mapped_frames(Call& call, const Geometry<M>& geometry) {
  const Matrices<typename M::Large> matrices(call);
  const Batch xs = call.input(0), frames = call.matrices(call.shape, matrices.rows),
              blocks = call.matrices(call.shape, matrices.rows);
  call.run(call.shape, [&](Index item) {
    const auto x = load_frame<M>(xs, item, call.plan.step_slack);
    const auto frame = regular_polar(call, geometry, matrices.at(item) * x).factor();
    frames.store(item, frame), blocks.store(item, frame);
  });
}

template <class M>
void mapped_frame_gradients(Call& call, const Geometry<M>& geometry, bool wants_x) {
  using Tall = typename M::Large;
  const Matrices<Tall> matrices(call);
  const Batch xs = call.input(0), bs(call.inputs.at(2), call.shape, matrices.rows, call.p);
  const Batch at_images = call.matrices(call.shape, matrices.rows),
              at_x = call.matrices(call.shape, wants_x ? call.n : 0);
  call.run(call.shape, [&](Index item) {
    const Tall x = xs.load<Tall>(item), &matrix = matrices.at(item);
    const auto [b, size] = load_vector<M>(bs, item);
    const Tall at_image = size * regular_polar(call, geometry, matrix * x).gradient(b);
    at_images.store(item, at_image);
    if (wants_x) at_x.store(item, tangent_part<M>(x, cross<Tall>(matrix, at_image)));
  });
}

// The diagonal blocks of a^H b.
template <class M, class Tall>
Tall block_overlap(const Geometry<M>& geometry, const Tall& a, const Tall& b) {
  return tabulate<Tall>(geometry.p, geometry.p, geometry.diagonal_blocks(cross<M>(a, b)));
}

template <class M>
void alignments(Call& call, const Geometry<M>& geometry) {
  const Batch ys = call.input(0), tos = call.input(1), frames = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    const auto y = load_frame<M>(ys, item), to = load_frame<M>(tos, item);
    frames.store(item, y * regular_polar(call, geometry, block_overlap(geometry, y, to)).factor());
  });
}

template <class M>
void alignment_gradients(Call& call, const Geometry<M>& geometry) {
  using Tall = typename M::Large;
  const Batch ys = call.input(0), tos = call.input(1), bs = call.input(2);
  const Batch at_y = call.matrices(call.shape, call.n), at_to = call.matrices(call.shape, call.n);
  call.run(call.shape, [&](Index item) {
    const auto y = load_frame<M>(ys, item), to = load_frame<M>(tos, item);
    const auto [b, size] = load_vector<M>(bs, item);
    const auto polar = regular_polar(call, geometry, block_overlap(geometry, y, to));
    const Tall at_overlap = polar.gradient(block_overlap(geometry, y, b));
    const Tall at_frame = combine(b, adjoint(polar.factor()), to, adjoint(at_overlap));
    at_y.store(item, size * tangent_part<M>(y, at_frame));
    at_to.store(item, size * tangent_part<M>(to, y * at_overlap));
  });
}

inline void define_factor_operations(py::module_& module) {
  define(module, "factors", bind(factors, factors));
  define(module, "factor_gradients", bind(factor_gradients, factor_gradients));
  define(module, "mapped_frames", bind(mapped_frames, mapped_frames));
  define(module, "mapped_frame_gradients",
         bind<bool>(mapped_frame_gradients, mapped_frame_gradients), "wants_x");
  define(module, "alignments", bind(alignments, alignments));
  define(module, "alignment_gradients", bind(alignment_gradients, alignment_gradients));
}

}  // namespace core
