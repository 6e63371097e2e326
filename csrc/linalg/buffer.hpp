// Aligned memory for matrices. Each thread recycles its blocks, which malloc is slow to hand out.
#pragma once

#include <array>
#include <limits>
#include <new>
#include <utility>
#include <vector>

#include "linalg/lanes.hpp"

namespace core {

class Pool {
 public:
  INLINE static void* take(size_t bytes) {
    const int level = level_of(bytes);
    if (level >= levels) return ::operator new(bytes, alignment);
    Spare*& spare = spare_[level];
    return spare ? std::exchange(spare, spare->next)
                 : ::operator new(size_t{1} << level, alignment);
  }
  INLINE static void give(void* block, size_t bytes) {
    const int level = level_of(bytes);
    if (level >= levels) return ::operator delete(block, alignment);
    Spare*& spare = spare_[level];
    spare = new (block) Spare{spare};
  }
  // Returns the thread's spare blocks to the system.
  static void release() {
    for (Spare*& spare : spare_)
      while (spare != nullptr) ::operator delete(std::exchange(spare, spare->next), alignment);
  }

 private:
  struct Spare {
    Spare* next;
  };
#ifdef __SANITIZE_ADDRESS__
  static constexpr int levels = 1;  // so that every block has its exact size, and is never reused
#else
  static constexpr int levels = 23;  // blocks of over 4 MiB are too rare to keep
#endif
  static constexpr size_t cache_line = 64;
  static constexpr std::align_val_t alignment{cache_line};
  static inline thread_local std::array<Spare*, levels> spare_{};

  static int level_of(size_t bytes) {
    return std::numeric_limits<size_t>::digits - __builtin_clzll((bytes - 1) | (cache_line - 1));
  }
};

template <class T>
struct Pooled {
  using value_type = T;
  Pooled() = default;
  template <class Other>
  explicit Pooled(const Pooled<Other>&) {}
  T* allocate(size_t count) { return static_cast<T*>(Pool::take(count * sizeof(T))); }
  void deallocate(T* block, size_t count) { Pool::give(block, count * sizeof(T)); }
  bool operator==(const Pooled&) const { return true; }
  bool operator!=(const Pooled&) const { return false; }
};

template <class T>
using List = std::vector<T, Pooled<T>>;

// A list of vectors that does not start as zeros.
template <class Vector>
class Buffer {
 public:
  Buffer() = default;
  INLINE explicit Buffer(Index size)
      : size_(size), data_(size ? Pooled<Vector>().allocate(size) : nullptr) {}
  INLINE Buffer(const Buffer& other) : Buffer(other.size_) {
    // Adding zero keeps this a loop, which for small matrices is faster than a call to memmove.
    for (Index i = 0; i < size_; ++i) data_[i] = other.data_[i] + Vector{};
  }
  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer& operator=(Buffer other) noexcept {
    swap(other);
    return *this;
  }
  INLINE ~Buffer() {
    if (data_ != nullptr) Pooled<Vector>().deallocate(data_, size_);
  }
  void swap(Buffer& other) noexcept {
    std::swap(size_, other.size_);
    std::swap(data_, other.data_);
  }
  Vector* data() { return data_; }

 private:
  Index size_ = 0;
  Vector* data_ = nullptr;
};

// The same on the stack. The compiler's own copy moves half vectors, which stalls the next read.
template <int Count>
class Stacked {
 public:
  Stacked() = default;
  Stacked(const Stacked& other) { *this = other; }
  Stacked& operator=(const Stacked& other) {
    UNROLL
    for (int i = 0; i < Count; ++i) data_[i] = other.data_[i];
    return *this;
  }
  Lanes* data() { return data_.data(); }

 private:
  std::array<Lanes, Count> data_;
};

}  // namespace core
