// Eight FFTs of any one length at once, in place, with real and imaginary parts apart.
//
// XLA's FFT spends half of its time on copies into and out of this form. Here whatever comes before
// or after a transform makes those copies, and outputs are left in the order in which they arise.
#pragma once

#include <cmath>
#include <complex>
#include <cstdint>
#include <map>
#include <mutex>
#include <tuple>
#include <vector>

#include "lanes.h"

namespace vampjax {

using Complex = std::complex<float>;

// As `fft.LARGEST_FACTOR` in Python.
constexpr int kLargestFactor = 61;

struct Pair {
  Lanes re, im;
};

AVX2_INLINE Pair operator+(Pair a, Pair b) { return {a.re + b.re, a.im + b.im}; }
AVX2_INLINE Pair operator-(Pair a, Pair b) { return {a.re - b.re, a.im - b.im}; }
AVX2_INLINE Pair operator*(Pair a, Pair b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
AVX2_INLINE Pair repeated(Complex value) {
  return {repeated(value.real()), repeated(value.imag())};
}

// e^(−2πi·index/order)
inline std::complex<double> root(int64_t index, int64_t order) {
  return std::polar(1.0, -2 * M_PI * (index % order) / order);
}

// The one `Table` for this size, made on first use.
template <typename Table, typename... Sizes>
const Table& table(Sizes... sizes) {
  static std::mutex mutex;
  static auto& tables = *new std::map<std::tuple<Sizes...>, Table>;  // outlives XLA's threads
  std::lock_guard<std::mutex> lock(mutex);
  return tables.try_emplace({sizes...}, sizes...).first->second;
}

struct Plan {
  struct Stage {
    int radix;
    int64_t span;
  };

  int64_t size;
  std::vector<Stage> stages;
  std::vector<Complex> roots;
  std::vector<int32_t> slots;  // where each frequency ends up

  explicit Plan(int64_t size) : size(size), roots(size), slots(size) {
    int64_t rest = size;
    while (rest % 4 == 0) stages.push_back({4, rest /= 4});
    // The largest factor comes last, where it needs no twiddles.
    for (int radix = 2; rest > 1; radix++) {
      while (rest % radix == 0) stages.push_back({radix, rest /= radix});
    }
    for (int64_t k = 0; k < size; k++) {
      roots[k] = Complex(root(k, size));
      int64_t digits = k;
      for (const auto [radix, span] : stages) slots[k] += digits % radix * span, digits /= radix;
    }
  }
};

// The DFT of `radix` values. `roots[j * step]` is that radix's j-th root of 1.
template <int kRadix>
AVX2_INLINE void butterfly(Pair* v, int radix, const Complex* roots, int64_t step) {
  if constexpr (kRadix == 2) {
    const Pair first = v[0];
    v[0] = first + v[1], v[1] = first - v[1];
  } else if constexpr (kRadix == 4) {
    const Pair a = v[0] + v[2], b = v[0] - v[2], c = v[1] + v[3], d = v[1] - v[3];
    v[0] = a + c, v[2] = a - c;
    v[1] = {b.re + d.im, b.im - d.re}, v[3] = {b.re - d.im, b.im + d.re};
  } else {
    // Outputs k and radix − k share their cosines, and differ in the sign of their sines.
    constexpr int kHalf = (kRadix ? kRadix : kLargestFactor) / 2;
    const int half = radix / 2;
    const Pair first = v[0];
    Pair sums[kHalf], differences[kHalf];
    for (int j = 0; j < half; j++) {
      sums[j] = v[j + 1] + v[radix - 1 - j], differences[j] = v[j + 1] - v[radix - 1 - j];
      v[0] = v[0] + sums[j];
    }
    // One output at a time would wait for its own sums. A last odd one is merely found twice.
    constexpr int kTogether = kRadix == 3 ? 1 : 2;
    for (int k = 1; k <= half; k += kTogether) {
      Pair even[kTogether], odd[kTogether] = {};
      int turns[kTogether] = {};
      UNROLLED for (Pair& sum : even) sum = first;
      for (int j = 0; j < half; j++) {
        UNROLLED for (int i = 0; i < kTogether; i++) {
          turns[i] += k + i - (turns[i] + k + i < radix ? 0 : radix);
          const Pair w = repeated(roots[turns[i] * step]);
          even[i] = {even[i].re + w.re * sums[j].re, even[i].im + w.re * sums[j].im};
          odd[i] = {odd[i].re - w.im * differences[j].im, odd[i].im + w.im * differences[j].re};
        }
      }
      UNROLLED for (int i = 0; i < kTogether; i++) {
        v[k + i] = even[i] + odd[i];
        v[radix - k - i] = even[i] - odd[i];
      }
    }
  }
}

// All butterflies of one radix, or of any odd one if kRadix is 0, on values `span` apart.
template <int kRadix, bool kTransposed>
AVX2 void sweep(const Plan& plan, Pair* values, int64_t count, int any_radix, int64_t span) {
  const int radix = kRadix ? kRadix : any_radix;
  const int64_t step = plan.size / (radix * span);
  const Complex* roots = plan.roots.data();
  for (Pair* block = values; block < values + count; block += radix * span) {
    for (int64_t i = 0; i < span; i++) {
      Pair v[kRadix ? kRadix : kLargestFactor];
      for (int j = 0; j < radix; j++) v[j] = block[i + j * span];
      if (!kTransposed) butterfly<kRadix>(v, radix, roots, step * span);
      if (i > 0) {
        for (int j = 1; j < radix; j++) v[j] = v[j] * repeated(roots[i * j * step]);
      }
      if (kTransposed) butterfly<kRadix>(v, radix, roots, step * span);
      for (int j = 0; j < radix; j++) block[i + j * span] = v[j];
    }
  }
}

template <bool kTransposed>
AVX2 void sweep(const Plan& plan, Pair* values, int64_t count, Plan::Stage stage) {
  switch (const auto [radix, span] = stage; radix) {
    case 2:
      return sweep<2, kTransposed>(plan, values, count, radix, span);
    case 3:
      return sweep<3, kTransposed>(plan, values, count, radix, span);
    case 4:
      return sweep<4, kTransposed>(plan, values, count, radix, span);
    case 5:
      return sweep<5, kTransposed>(plan, values, count, radix, span);
    default:
      return sweep<0, kTransposed>(plan, values, count, radix, span);
  }
}

// From natural order to `plan.slots`. The transpose goes the other way, and conjugates nothing.
// A stage leaves parts that need no other. Long ones are finished in turn, while in the cache.
template <bool kTransposed>
AVX2 void transform(const Plan& plan, Pair* values, int first = 0) {
  constexpr int64_t kCached = 256;
  const int stages = plan.stages.size();
  if (first == stages) return;
  const Plan::Stage stage = plan.stages[first];
  const int64_t count = stage.radix * stage.span;
  if (count <= kCached) {
    for (int i = first; i < stages; i++)
      sweep<kTransposed>(plan, values, count,
                         plan.stages[kTransposed ? stages - 1 - i + first : i]);
    return;
  }
  if (!kTransposed) sweep<false>(plan, values, count, stage);
  for (Pair* part = values; part < values + count; part += stage.span)
    transform<kTransposed>(plan, part, first + 1);
  if (kTransposed) sweep<true>(plan, values, count, stage);
}

}  // namespace vampjax
