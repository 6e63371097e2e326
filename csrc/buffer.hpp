// Aligned memory for matrices. Each thread recycles its small blocks, which malloc is slow for.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <new>
#include <utility>

namespace core {

using Index = std::ptrdiff_t;
using Lanes = double __attribute__((vector_size(32)));

class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) : size_(size), data_(size ? take(size) : nullptr) {}
  Buffer(const Buffer& other) : Buffer(other.size_) { std::copy_n(other.data_, size_, data_); }
  Buffer(Buffer&& other) noexcept : size_(std::exchange(other.size_, 0)), data_(std::exchange(other.data_, nullptr)) {}
  Buffer& operator=(Buffer other) noexcept {
    swap(other);
    return *this;
  }
  void swap(Buffer& other) noexcept {
    std::swap(size_, other.size_);
    std::swap(data_, other.data_);
  }
  ~Buffer() {
    if (data_ == nullptr) return;
    if (const int level = level_of(size_); level < levels) spare_[level] = new (data_) Spare{spare_[level]};
    else ::operator delete(data_, alignment);
  }
  Lanes* data() { return data_; }

  // Gives the thread's spare blocks back to the system.
  static void release() {
    for (Spare*& spare : spare_)
      while (spare != nullptr) ::operator delete(std::exchange(spare, spare->next), alignment);
  }

 private:
  struct Spare { Spare* next; };
#ifdef __SANITIZE_ADDRESS__
  static constexpr int levels = 1;  // so that every block has its exact size, and is never reused
#else
  static constexpr int levels = 18;
#endif
  static constexpr std::align_val_t alignment{64};
  static inline thread_local std::array<Spare*, levels> spare_{};

  static int level_of(Index size) { return 64 - __builtin_clzll((size - 1) | 1); }
  static Lanes* take(Index size) {
    const int level = level_of(size);
    if (level < levels && spare_[level]) return reinterpret_cast<Lanes*>(std::exchange(spare_[level], spare_[level]->next));
    return static_cast<Lanes*>(::operator new(sizeof(Lanes) * (level < levels ? Index{1} << level : size), alignment));
  }

  Index size_ = 0;
  Lanes* data_ = nullptr;
};

}  // namespace core
