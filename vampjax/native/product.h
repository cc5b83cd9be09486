// Small matrix products, with the right factor stored as panels of 16 columns.
#pragma once

#include <cstdint>

#include "lanes.h"

namespace vampjax {

// 6 × 16 sums fill twelve of the sixteen registers.
constexpr int kRows = 6, kPanel = 2 * kLanes;

// out = left × right. `rows` is a multiple of kRows, and `columns` of kPanel.
AVX2 inline void multiply(const float* left, const float* right, float* out, int64_t rows,
                          int64_t depth, int64_t columns) {
  for (int64_t column = 0; column < columns; column += kPanel) {
    const float* panel = right + column * depth;
    for (int64_t row = 0; row < rows; row += kRows) {
      Lanes low[kRows] = {}, high[kRows] = {};
      const float* factors = left + row * depth;
      for (int64_t k = 0; k < depth; k++) {
        const Lanes first = load(panel + k * kPanel), second = load(panel + k * kPanel + kLanes);
        UNROLLED for (int i = 0; i < kRows; i++) {
          const Lanes factor = repeated(factors[i * depth + k]);
          low[i] += factor * first;
          high[i] += factor * second;
        }
      }
      UNROLLED for (int i = 0; i < kRows; i++) {
        store(out + (row + i) * columns + column, low[i]);
        store(out + (row + i) * columns + column + kLanes, high[i]);
      }
    }
  }
}

}  // namespace vampjax
