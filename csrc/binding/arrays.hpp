// NumPy arrays of any strides and of either precision, seen as batches of matrices.
#pragma once

#include <pybind11/numpy.h>

#include <cstring>

#include "linalg/matrices.hpp"

namespace core {

using Shape = std::vector<Index>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Holds no reference to a Python object, so threads may use it without the interpreter's lock.
class Batch {
 public:
  // The array must broadcast to `batch` matrices of `rows` x `cols`.
  Batch(const pybind11::array& array, Shape batch, Index rows, Index cols)
      : data_(static_cast<char*>(const_cast<void*>(array.data()))),
        shape_(std::move(batch)),
        rows_(rows),
        cols_(cols) {
    const char kind = array.dtype().char_();
    is_single_ = kind == 'f' || kind == 'F';
    planes_ = kind == 'F' || kind == 'D' ? 2 : 1;
    require(is_single_ || kind == 'd' || kind == 'D',
            "The core takes floating and complex arrays.");
    const auto rank = static_cast<Index>(shape_.size());
    require(array.ndim() == rank + 2 && array.shape(rank) == rows && array.shape(rank + 1) == cols,
            "The core was given matrices of the wrong shape.");
    for (Index dim = 0; dim < rank + 2; ++dim) {
      require(dim >= rank || array.shape(dim) == 1 || array.shape(dim) == shape_[dim],
              "The core was given batches that do not broadcast.");
      strides_.push_back(array.shape(dim) == 1 ? 0 : array.strides(dim));
    }
  }

  template <class M>
  M load(Index item, Index first_row = 0, Index rows = 0) const {
    const Index height = rows ? rows : rows_;
    M a(height, cols_,
        M::fixed_size || height % lanes || cols_ % M::width);  // only padding needs zeros
    visit(a, item, first_row, [](auto* ours, const char* theirs, auto group) {
      constexpr bool converts = sizeof *ours != sizeof group[0];
      std::memcpy(converts ? static_cast<void*>(&group) : ours, theirs, sizeof group);
      UNROLL
      for (size_t i = 0; i < converts * group.size(); ++i) ours[i] = group[i];
    });
    return a;
  }
  template <class M>
  void store(Index item, const M& a, Index first_row = 0) const {
    visit(a, item, first_row, [](const auto* ours, char* theirs, auto group) {
      constexpr bool converts = sizeof *ours != sizeof group[0];
      UNROLL
      for (size_t i = 0; i < converts * group.size(); ++i) group[i] = ours[i];
      std::memcpy(theirs, converts ? static_cast<const void*>(&group) : ours, sizeof group);
    });
  }

  // Items with the same place are one matrix, which is broadcast.
  const char* place(Index item) const {
    const char* start = data_;
    for (size_t dim = shape_.size(); dim-- > 0; item /= shape_[dim])
      start += item % shape_[dim] * strides_[dim];
    return start;
  }

 private:
  template <class M, class Function>
  void visit(M& a, Index item, Index first_row, Function function) const {
    require(planes_ == M::planes, "The core was given both real and complex arrays.");
    const Index down = strides_[shape_.size()], across = strides_.back(), cols = cols_;
    char* start = const_cast<char*>(place(item)) + first_row * down;
    const auto rows = [=, &a](auto number) {
      constexpr Index size = sizeof number;
      // Rows with no gap between them, on either side, are one long row.
      const bool joins = across == size && down == cols * size && cols % M::width == 0;
      const Index height = joins ? 1 : a.rows(), length = joins ? a.rows() * cols : cols;
      for (int plane = 0; plane < M::planes; ++plane)
        for (Index i = 0; i < height; ++i) {
          auto* ours = a.numbers(i, plane);
          char* theirs = start + i * down + plane * size;
          Index j = 0;
          for (; across == size && j + M::width <= length; j += M::width)
            function(ours + j, theirs + j * size, std::array<decltype(number), M::width>{});
          for (; j < length; ++j) function(ours + j, theirs + j * across, std::array{number});
        }
    };
    if (is_single_)
      rows(0.0F);
    else
      rows(0.0);
  }

  char* data_;
  Shape shape_, strides_;
  Index rows_, cols_;
  bool is_single_;
  int planes_;
};

// One number for each item, of the array's own type.
class Numbers {
 public:
  explicit Numbers(pybind11::array array)
      : data_(array.mutable_data()), kind_(array.dtype().char_()) {}
  void store(Index item, double value) const {
    if (kind_ == 'f')
      static_cast<float*>(data_)[item] = static_cast<float>(value);
    else if (kind_ == 'd')
      static_cast<double*>(data_)[item] = value;
    else if (kind_ == '?')
      static_cast<bool*>(data_)[item] = value != 0;
    else
      static_cast<std::int64_t*>(data_)[item] = static_cast<std::int64_t>(value);
  }

 private:
  void* data_;
  char kind_;
};

}  // namespace core
