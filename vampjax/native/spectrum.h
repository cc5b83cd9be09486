// A table of complex values between its two transforms: down the columns, and along the rows.
#pragma once

#include <cstring>

#include "fft.h"
#include "team.h"

namespace vampjax {

// Rows are kept in bands of eight, so that a band is one input of `transform`.
class Spectrum {
 public:
  const Plan &down, &along;
  const int64_t bands;

  Spectrum(int64_t height, int64_t width, float* memory)
      : down(table<Plan>(height)),
        along(table<Plan>(width)),
        bands(parts(height, kLanes)),
        // fft.py allows for the line by which this may move.
        values_(
            reinterpret_cast<Pair*>((reinterpret_cast<uintptr_t>(memory) + 63) & ~uintptr_t{63})) {}

  // Several spectra follow each other, and so do their bands.
  Pair* band(int64_t index) const { return values_ + index * (along.size + 1); }

  // Eight columns, as `transform` takes them, in memory that is the calling thread's own.
  Pair* columns(Scratch& scratch, int64_t count) const {
    return reinterpret_cast<Pair*>(scratch.floats(count * down.size * 2 * kLanes));
  }

  // The real part at these frequencies. The imaginary part is kLanes further on.
  float* at(int64_t index, uint32_t row, uint32_t column) const {
    return reinterpret_cast<float*>(band(index * bands + row / kLanes) + along.slots[column]) +
           row % kLanes;
  }

  // Moves the band from row `top` of eight transformed columns into the spectrum, or out of it.
  // `order` has each row's slot in the columns.
  template <bool kIsOut>
  AVX2_INLINE void exchange(int64_t index, int64_t top, int64_t left, Pair* columns,
                            const std::vector<int32_t>& order) const {
    const int64_t width = width_from(left), height = down.size - top;
    Pair* block = band(index * bands + top / kLanes) + left;
    const int32_t* slots = order.data() + top;
    if (height > 2 * kLanes) {
      UNROLLED for (int i = 0; i < kLanes; i++) {
        __builtin_prefetch(block + 2 * (along.size + 1) + i);
      }
    }
    UNROLLED for (Lanes Pair::*part : {&Pair::re, &Pair::im}) {
      Lanes rows[kLanes] = {};
      UNROLLED for (int i = 0; i < kLanes; i++) {
        if (i < (kIsOut ? width : height)) rows[i] = (kIsOut ? block[i] : columns[slots[i]]).*part;
      }
      transpose(rows);
      UNROLLED for (int i = 0; i < kLanes; i++) {
        if (i < (kIsOut ? height : width)) (kIsOut ? columns[slots[i]] : block[i]).*part = rows[i];
      }
    }
  }

  void clear(int64_t index) const { std::memset(band(index), 0, along.size * sizeof(Pair)); }

  int64_t width_from(int64_t left) const { return std::min<int64_t>(kLanes, along.size - left); }

 private:
  Pair* values_;
};

}  // namespace vampjax
