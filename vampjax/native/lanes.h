// Eight floats at a time. Only functions marked AVX2 need that extension, so the library loads on
// any x86-64 and can say whether it will run.
#pragma once

#include <immintrin.h>

#include <cstdint>

#define AVX2 __attribute__((target("avx2,fma")))
#define AVX2_INLINE AVX2 inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

namespace vampjax {

using Lanes = __m256;
constexpr int kLanes = 8;

AVX2_INLINE Lanes load(const float* from) { return _mm256_loadu_ps(from); }
AVX2_INLINE Lanes load(const int8_t* from) {
  return _mm256_cvtepi32_ps(
      _mm256_cvtepi8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from))));
}
AVX2_INLINE void store(float* to, Lanes values) { _mm256_storeu_ps(to, values); }
AVX2_INLINE Lanes repeated(float value) { return _mm256_set1_ps(value); }

// Only the first `count` are touched, and the others read as 0.
AVX2_INLINE __m256i first_lanes(int count) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
AVX2_INLINE Lanes load(const float* from, int count) {
  return count >= kLanes ? load(from) : _mm256_maskload_ps(from, first_lanes(count));
}
AVX2_INLINE void store(float* to, Lanes values, int count) {
  count >= kLanes ? store(to, values) : _mm256_maskstore_ps(to, first_lanes(count), values);
}

AVX2_INLINE Lanes reversed(Lanes values) {
  return _mm256_permutevar8x32_ps(values, _mm256_setr_epi32(7, 6, 5, 4, 3, 2, 1, 0));
}

AVX2_INLINE Lanes middle_quarters_swapped(Lanes values) {
  return _mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(values), 0xD8));
}

// Sixteen values in a row become their evens and their odds.
AVX2_INLINE void unzip(Lanes& a, Lanes& b) {
  const Lanes evens = _mm256_shuffle_ps(a, b, 0x88), odds = _mm256_shuffle_ps(a, b, 0xDD);
  a = middle_quarters_swapped(evens), b = middle_quarters_swapped(odds);
}

AVX2_INLINE void zip(Lanes& a, Lanes& b) {
  const Lanes evens = middle_quarters_swapped(a), odds = middle_quarters_swapped(b);
  a = _mm256_unpacklo_ps(evens, odds), b = _mm256_unpackhi_ps(evens, odds);
}

AVX2_INLINE void transpose(Lanes (&rows)[kLanes]) {
  Lanes twos[kLanes], fours[kLanes];
  UNROLLED for (int i = 0; i < kLanes; i += 2) {
    twos[i] = _mm256_unpacklo_ps(rows[i], rows[i + 1]);
    twos[i + 1] = _mm256_unpackhi_ps(rows[i], rows[i + 1]);
  }
  UNROLLED for (int i = 0; i < kLanes; i += 2) {
    const int from = i / 4 * 4 + i / 2 % 2;
    fours[i] = _mm256_shuffle_ps(twos[from], twos[from + 2], 0x44);
    fours[i + 1] = _mm256_shuffle_ps(twos[from], twos[from + 2], 0xEE);
  }
  UNROLLED for (int i = 0; i < 4; i++) {
    rows[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
    rows[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
  }
}

}  // namespace vampjax
