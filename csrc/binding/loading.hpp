// Inputs as checked matrices. What is no good input is declined.
#pragma once

#include <unordered_map>

#include "binding/call.hpp"
#include "geometry/frames.hpp"

namespace core {

template <class M, class Tall = typename M::Large>
Tall load_frame(const Batch& batch, Index item, double slack = 0) {
  auto x = batch.load<Tall>(item);
  if (!make_frame<M>(x, slack)) throw Declined();
  return x;
}

// An input's frames. Those that several items share are read and checked only once.
template <class M>
class Frames {
 public:
  using Tall = typename M::Large;
  Frames(const Call& call, size_t index) : batch_(call.input(index)) {
    const Index items = Call::count(call.shape);
    if (2 * call.inputs[index].size() > items * call.n * call.p) return;
    std::vector<std::pair<Index, Tall*>> firsts;
    for (Index item = 0; item < items; ++item)
      if (const auto [entry, is_new] = shared_.try_emplace(batch_.place(item)); is_new)
        firsts.emplace_back(item, &entry->second);
    call.each(static_cast<Index>(firsts.size()), [&](Index i) {
      Tall x = batch_.load<Tall>(firsts[i].first);
      if (make_frame<M>(x)) *firsts[i].second = std::move(x);
    });
  }
  const Tall& at(Index item, Tall& own) const {
    if (shared_.empty()) return own = load_frame<M>(batch_, item);
    const Tall& x = shared_.at(batch_.place(item));
    if (x.rows() == 0) throw Declined();
    return x;
  }

 private:
  Batch batch_;
  std::unordered_map<const char*, Tall> shared_;
};

template <class M>
typename M::Large load_tangent(const Geometry<M>& geometry, const Batch& batch, Index item,
                               double longest = tuning::largest_angle) {
  auto u = batch.load<typename M::Large>(item);
  if (!(geometry.stretch() * norm(u) < longest)) throw Declined();
  return u;
}

// A vector of a length near one, and the power of two that it was divided by.
template <class M>
std::pair<typename M::Large, double> load_vector(const Batch& batch, Index item) {
  auto b = batch.load<typename M::Large>(item);
  constexpr int half_range = std::numeric_limits<double>::max_exponent / 2;
  double size = 1;
  for (int pass = 0; pass <= 2; ++pass) {  // its square may be out of range at first
    const int exponent = std::clamp(std::ilogb(norm(b)), -half_range, half_range);
    if (exponent == 0 || std::ldexp(size, exponent) == 0) break;
    scale(b, std::ldexp(1.0, -exponent));
    size = std::ldexp(size, exponent);
  }
  if (!(size * dot(b, b) < infinity)) throw Declined();
  return {std::move(b), size};
}

template <class M>
Reduced<M> load_coefficients(const Batch& batch, Index item, Index p) {
  return {batch.load<M>(item, 0, p), batch.load<M>(item, p, p)};
}

template <class M>
void store_coefficients(const Batch& batch, Index item, const Reduced<M>& coefficients) {
  batch.store(item, coefficients.top);
  batch.store(item, coefficients.rest, coefficients.top.rows());
}

// Tries work(item, blank) with a tall matrix in the input's single precision, then in double.
template <class M, class Work>
void run_in_own_precision(Call& call, const Shape& batch, Work work) {
  call.run(batch, [&](Index item) {
    if constexpr (!M::is_complex)
      if (call.plan.rounding > epsilon && work(item, Single())) return;
    if (!work(item, typename M::Large())) throw Declined();
  });
}

}  // namespace core
