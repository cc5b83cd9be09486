// The layers of `dncnn()` as XLA custom calls. layers.py says what each one computes.
#include <cstring>

#include "product.h"
#include "team.h"
#include "winograd.h"

namespace vampjax {
namespace {

namespace ffi = xla::ffi;
using Array = ffi::Buffer<ffi::F32>;

// Tiles and pixels per task: enough to repay fetching the weights, and few enough for the L2 cache.
constexpr int64_t kTiles = 4 * kRows, kPixels = 16 * kRows;

// Rows of pixels of channels. An empty one is absent, and one of a single pixel holds everywhere.
struct Image {
  float* values;
  int64_t height, width, channels;

  explicit Image(const Array& array)
      : values(array.element_count() ? array.typed_data() : nullptr) {
    const auto sides = array.dimensions();
    const bool is_whole = sides.size() == 3;
    height = is_whole ? sides[0] : 1, width = is_whole ? sides[1] : 1, channels = sides.back();
    step_ = height * width > 1 ? channels : 0;
  }
  float* at(int64_t row, int64_t column) const { return values + (row * width + column) * step_; }
  bool has(int64_t row, int64_t column) const {
    return row >= 0 && row < height && column >= 0 && column < width;
  }

 private:
  int64_t step_;
};

// What becomes of a pixel's sums.
struct Finish {
  Image gain, bias, skip, out;
};

// One panel of each of the 36 products' right factors, which lie `stride` apart.
AVX2 void pack_taps(const float* kernel, int64_t inputs, int64_t outputs, int64_t column,
                    float* packed, int64_t stride) {
  for (int64_t input = 0; input < inputs; input++) {
    for (int64_t lane = 0; lane < kPanel; lane += kLanes) {
      Lanes across[3][kSpan];
      UNROLLED for (int i = 0; i < 3; i++) {
        Lanes taps[3];
        UNROLLED for (int j = 0; j < 3; j++) {
          const float* from = kernel + ((3 * i + j) * inputs + input) * outputs + column + lane;
          taps[j] = load(from, outputs - column - lane);
        }
        transform_taps(taps, across[i]);
      }
      float* to = packed + column * inputs + input * kPanel + lane;
      UNROLLED for (int j = 0; j < kSpan; j++) {
        Lanes points[kSpan];
        transform_taps({across[0][j], across[1][j], across[2][j]}, points);
        UNROLLED for (int i = 0; i < kSpan; i++) store(to + (kSpan * i + j) * stride, points[i]);
      }
    }
  }
}

template <bool kIsInside>
AVX2_INLINE void gather_tile(const Image& in, int64_t top, int64_t left, float* to,
                             int64_t stride) {
  const int64_t channels = in.channels, pitch = in.width * channels;
  const int64_t corner = (top - 1) * pitch + (left - 1) * channels;
  const float* values = in.values;
  for (int64_t channel = 0; channel < channels; channel += kLanes) {
    Lanes across[kSpan][kSpan];
    UNROLLED for (int i = 0; i < kSpan; i++) {
      Lanes row[kSpan];
      UNROLLED for (int j = 0; j < kSpan; j++) {
        const bool is_there = kIsInside || in.has(top - 1 + i, left - 1 + j);
        row[j] = is_there ? load(values + (corner + i * pitch + j * channels + channel)) : Lanes{};
      }
      transform_inputs(row, across[i]);
    }
    UNROLLED for (int j = 0; j < kSpan; j++) {
      Lanes column[kSpan], points[kSpan];
      UNROLLED for (int i = 0; i < kSpan; i++) column[i] = across[i][j];
      transform_inputs(column, points);
      UNROLLED for (int i = 0; i < kSpan; i++) {
        store(to + (kSpan * i + j) * stride + channel, points[i]);
      }
    }
  }
}

// `sums` gets the tile's 16 pixels, each of `columns` values.
AVX2_INLINE void sum_tile(const float* products, int64_t stride, int64_t columns, int64_t outputs,
                          float* sums) {
  for (int64_t channel = 0; channel < outputs; channel += kLanes) {
    Lanes across[kSpan][kTile];
    UNROLLED for (int i = 0; i < kSpan; i++) {
      Lanes row[kSpan];
      UNROLLED for (int j = 0; j < kSpan; j++) {
        row[j] = load(products + (kSpan * i + j) * stride + channel);
      }
      transform_products(row, across[i]);
    }
    UNROLLED for (int j = 0; j < kTile; j++) {
      Lanes column[kSpan], pixels[kTile];
      UNROLLED for (int i = 0; i < kSpan; i++) column[i] = across[i][j];
      transform_products(column, pixels);
      UNROLLED for (int i = 0; i < kTile; i++) {
        store(sums + (kTile * i + j) * columns + channel, pixels[i]);
      }
    }
  }
}

AVX2_INLINE void finish_pixel(const Finish& finish, const float* sums, int64_t row,
                              int64_t column) {
  const int64_t channels = finish.out.channels;
  float* out = finish.out.at(row, column);
  if (finish.gain.values) {
    const float *gain = finish.gain.at(row, column), *bias = finish.bias.at(row, column);
    for (int64_t c = 0, g = channels; c < channels; c += kLanes, g += kLanes) {
      const Lanes value = load(sums + c) * (1.f + load(gain + c)) + load(bias + c);
      const Lanes gate = load(sums + g) * (1.f + load(gain + g)) + load(bias + g);
      store(out + c, value * gate / _mm256_sqrt_ps(1.f + gate * gate));
    }
    return;
  }
  const float* addend = finish.skip.values ? finish.skip.at(row, column) : finish.bias.values;
  int64_t c = 0;
  for (; c + kLanes <= channels; c += kLanes) store(out + c, load(sums + c) + load(addend + c));
  for (; c < channels; c++) out[c] = sums[c] + addend[c];
}

AVX2 void correlate_tiles(const Image in, const float* packed, int64_t pack_stride, int64_t outputs,
                          const Finish finish, int64_t first, int64_t count) {
  thread_local Scratch scratch;
  const int64_t columns = parts(outputs, kPanel) * kPanel, across = parts(in.width, kTile);
  // An odd number of cache lines spreads a tile's 36 points over the cache's sets.
  const int64_t stride = kTiles * std::max(in.channels, columns) + 16;
  // Each product overwrites the factor of the one before it.
  float* products = scratch.floats((kPoints + 1) * stride + kTile * kTile * columns);
  float *factors = products + stride, *sums = factors + kPoints * stride;
  const int64_t rows = parts(count, kRows) * kRows;

  for (int64_t tile = 0; tile < rows; tile++) {
    const int64_t top = (first + tile) / across * kTile, left = (first + tile) % across * kTile;
    float* to = factors + tile * in.channels;
    if (in.has(top - 1, left - 1) && in.has(top + kTile, left + kTile)) {
      gather_tile<true>(in, top, left, to, stride);
    } else {
      gather_tile<false>(in, top, left, to, stride);
    }
  }
  for (int point = 0; point < kPoints; point++) {
    multiply(factors + point * stride, packed + point * pack_stride, products + point * stride,
             rows, in.channels, columns);
  }
  for (int64_t tile = 0; tile < count; tile++) {
    const int64_t top = (first + tile) / across * kTile, left = (first + tile) % across * kTile;
    sum_tile(products + tile * columns, stride, columns, outputs, sums);
    for (int64_t i = 0; i < std::min<int64_t>(kTile, in.height - top); i++) {
      for (int64_t j = 0; j < std::min<int64_t>(kTile, in.width - left); j++) {
        finish_pixel(finish, sums + (kTile * i + j) * columns, top + i, left + j);
      }
    }
  }
}

ffi::Error correlate(ffi::ThreadPool pool, Array features, Array kernel, Array gain, Array bias,
                     Array skip, ffi::Result<Array> out) {
  thread_local Scratch scratch;
  ask_for_huge_pages(*out);
  const Image in(features);
  const Finish finish{Image(gain), Image(bias), Image(skip), Image(*out)};
  const int64_t outputs = kernel.dimensions().back(), panels = parts(outputs, kPanel);
  const int64_t stride = panels * kPanel * in.channels + 16;
  float* packed = scratch.floats(kPoints * stride);
  share(pool, panels, [&](int64_t panel) {
    pack_taps(kernel.typed_data(), in.channels, outputs, panel * kPanel, packed, stride);
  });
  const int64_t tiles = parts(in.height, kTile) * parts(in.width, kTile);
  share(pool, parts(tiles, kTiles), [&](int64_t task) {
    const int64_t first = task * kTiles;
    correlate_tiles(in, packed, stride, outputs, finish, first, std::min(kTiles, tiles - first));
  });
  return ffi::Error::Success();
}

// `in_side` × `in_side` pixels of `in` give `out_side` × `out_side` of `out`.
struct Mixing {
  Image in, skip, out;
  const float *packed, *bias;
  int64_t in_side, out_side;
};

AVX2 void mix_pixels(const Mixing mixing, int64_t first, int64_t count) {
  thread_local Scratch scratch;
  const auto& [in, skip, out, packed, bias, in_side, out_side] = mixing;
  const int64_t depth = in_side * in_side * in.channels, across = parts(in.width, in_side);
  const int64_t columns = out_side * out_side * out.channels, rows = parts(count, kRows) * kRows;
  float *factors = scratch.floats(kPixels * (depth + columns)), *sums = factors + kPixels * depth;

  float* to = factors;
  for (int64_t pixel = first; pixel < first + rows; pixel++) {
    const int64_t top = pixel / across * in_side, left = pixel % across * in_side;
    for (int64_t i = 0; i < in_side; i++) {
      for (int64_t j = 0; j < in_side; j++, to += in.channels) {
        const float* from =
            in.at(std::min(top + i, in.height - 1), std::min(left + j, in.width - 1));
        for (int64_t c = 0; c < in.channels; c += kLanes) store(to + c, load(from + c));
      }
    }
  }
  multiply(factors, packed, sums, rows, depth, columns);
  for (int64_t pixel = first; pixel < first + count; pixel++, sums += columns) {
    const int64_t top = pixel / across * out_side, left = pixel % across * out_side;
    for (int64_t i = 0; i < std::min(out_side, out.height - top); i++) {
      for (int64_t j = 0; j < std::min(out_side, out.width - left); j++) {
        const int64_t offset = (i * out_side + j) * out.channels;
        const float* added = skip.values ? skip.at(top + i, left + j) : nullptr;
        float* result = out.at(top + i, left + j);
        for (int64_t c = 0; c < out.channels; c += kLanes) {
          const Lanes sum = load(sums + offset + c) + load(bias + offset + c);
          store(result + c, added ? sum + load(added + c) : sum);
        }
      }
    }
  }
}

ffi::Error mix(ffi::ThreadPool pool, Array features, Array kernel, Array bias, Array skip,
               ffi::Result<Array> result) {
  thread_local Scratch scratch;
  ask_for_huge_pages(*result);
  const Image in(features), out(*result);
  const int64_t depth = kernel.dimensions()[0], columns = kernel.dimensions()[1];
  float* packed = scratch.floats(depth * columns);
  for (int64_t column = 0; column < columns; column += kPanel) {
    for (int64_t k = 0; k < depth; k++) {
      std::memcpy(packed + column * depth + k * kPanel, kernel.typed_data() + k * columns + column,
                  kPanel * sizeof(float));
    }
  }
  const int64_t in_side = depth > in.channels ? 2 : 1, out_side = columns > out.channels ? 2 : 1;
  const Mixing mixing{in, Image(skip), out, packed, bias.typed_data(), in_side, out_side};
  const int64_t pixels = parts(in.height, in_side) * parts(in.width, in_side);
  share(pool, parts(pixels, kPixels), [&](int64_t task) {
    mix_pixels(mixing, task * kPixels, std::min(kPixels, pixels - task * kPixels));
  });
  return ffi::Error::Success();
}

auto binding() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<Array>()
      .Arg<Array>()
      .Arg<Array>()
      .Arg<Array>();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_correlate, correlate, binding().Arg<Array>().Ret<Array>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_mix, mix, binding().Ret<Array>());

extern "C" int vampjax_can_run() {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

}  // namespace vampjax
