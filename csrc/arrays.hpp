// NumPy arrays of any strides and of either precision, seen as batches of matrices.
#pragma once

#include <pybind11/numpy.h>

#include <cstring>

#include "matrix.hpp"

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
    M a(rows ? rows : rows_, cols_);
    visit(a, item, first_row, [](double& ours, const char* theirs, auto number) {
      std::memcpy(&number, theirs, sizeof number);
      ours = number;
    });
    return a;
  }
  template <class M>
  void store(Index item, const M& a, Index first_row = 0) const {
    visit(a, item, first_row, [](double ours, char* theirs, auto number) {
      number = static_cast<decltype(number)>(ours);
      std::memcpy(theirs, &number, sizeof number);
    });
  }

 private:
  template <class M, class Function>
  void visit(M& a, Index item, Index first_row, Function function) const {
    require(planes_ == M::planes, "The core was given both real and complex arrays.");
    const Index down = strides_[shape_.size()], across = strides_.back(), cols = cols_;
    char* start = data_ + first_row * down;
    for (size_t dim = shape_.size(); dim-- > 0; item /= shape_[dim])
      start += item % shape_[dim] * strides_[dim];
    const auto rows = [&](auto number) {
      constexpr Index size = sizeof number;
      for (int plane = 0; plane < M::planes; ++plane)
        for (Index i = 0; i < a.rows(); ++i) {
          auto* ours = a.numbers(i, plane);
          char* theirs = start + i * down + plane * size;
          Index j = 0;
          for (; across == size && j + 4 <= cols; j += 4)  // which becomes one vector
            for (Index lane = j; lane < j + 4; ++lane)
              function(ours[lane], theirs + lane * size, number);
          for (; j < cols; ++j) function(ours[j], theirs + j * across, number);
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

}  // namespace core
