// Four doubles, in the vectors that the target has, and one such vector of floats.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "tuning.hpp"

namespace core {

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "The core finds bad input by NaN and inf, which -ffast-math assumes away. Drop that flag."
#endif

// An operation on a small matrix is a few instructions, fewer than a call.
#define INLINE __attribute__((always_inline)) inline
#define UNROLL _Pragma("GCC unroll 4")
#define UNROLL_ROWS _Pragma("GCC unroll 8")

using Index = std::ptrdiff_t;
constexpr Index lanes = 4;

#ifdef __AVX__
using Lanes = double __attribute__((vector_size(lanes * sizeof(double))));
using Floats = float __attribute__((vector_size(sizeof(Lanes))));
constexpr int tile_width = 3;  // the most vectors of `lanes` rows that the registers hold
#else
// A compiler spills a vector that is wider than its registers, but not two halves.
struct Lanes {
  using Half = double __attribute__((vector_size(2 * sizeof(double))));
  Half low, high;

  Lanes() = default;
  constexpr Lanes(Half first, Half second) : low(first), high(second) {}
  constexpr Lanes(double a, double b, double c, double d) : low{a, b}, high{c, d} {}
  INLINE double operator[](int i) const { return i < 2 ? low[i] : high[i - 2]; }
  INLINE Lanes operator+(const Lanes& b) const { return {low + b.low, high + b.high}; }
  INLINE Lanes operator*(const Lanes& b) const { return {low * b.low, high * b.high}; }
  friend INLINE Lanes operator*(double a, const Lanes& b) { return {a * b.low, a * b.high}; }
  INLINE void operator+=(const Lanes& b) { *this = *this + b; }
};
using Floats = float __attribute__((vector_size(sizeof(Lanes::Half))));
#ifdef __aarch64__
constexpr int tile_width = 2;
#else
constexpr int tile_width = 1;
#endif
#endif

inline std::atomic<bool> has_avx512{false};

// One vector, or two in a row as one of AVX-512.
template <class Vector, class Real, bool Pairs>
struct [[gnu::may_alias]] Neighbours {
  Vector numbers;
};
template <class Vector, class Real>
struct [[gnu::may_alias, gnu::packed]] Neighbours<Vector, Real, true> {
  Real numbers [[gnu::vector_size(2 * sizeof(Vector))]];
};

INLINE double total(const Lanes& v) { return (v[0] + v[2]) + (v[1] + v[3]); }
INLINE double total(const Floats& v) {
  double sum = 0;
  for (size_t i = 0; i < sizeof v / sizeof(float); ++i) sum += v[i];
  return sum;
}

}  // namespace core
