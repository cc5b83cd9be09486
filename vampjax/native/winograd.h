// Lavin and Gray's F(4×4, 3×3): a tile of 4×4 outputs from 36 products per channel pair, not 144.
// Each function is one axis of a transform, at the points 0, ±1, ±2 and ∞.
#pragma once

#include "lanes.h"

namespace vampjax {

constexpr int kTile = 4, kSpan = 6, kPoints = kSpan * kSpan;

AVX2_INLINE void transform_taps(const Lanes (&g)[3], Lanes (&out)[kSpan]) {
  const Lanes near = (g[0] + g[2]) * (-1.f / 6), near_odd = g[1] * (-1.f / 6);
  const Lanes far = g[0] * (1.f / 24) + g[2] * (1.f / 6), far_odd = g[1] * (1.f / 12);
  out[0] = g[0] * 0.25f;
  out[1] = near + near_odd;
  out[2] = near - near_odd;
  out[3] = far + far_odd;
  out[4] = far - far_odd;
  out[5] = g[2];
}

AVX2_INLINE void transform_inputs(const Lanes (&d)[kSpan], Lanes (&out)[kSpan]) {
  const Lanes near = d[4] - 4.f * d[2], near_odd = d[3] - 4.f * d[1];
  const Lanes far = d[4] - d[2], far_odd = d[3] - d[1];
  out[0] = 4.f * (d[0] - d[2]) + far;
  out[1] = near + near_odd;
  out[2] = near - near_odd;
  out[3] = far + 2.f * far_odd;
  out[4] = far - 2.f * far_odd;
  out[5] = d[5] - d[3] - 4.f * far_odd;
}

AVX2_INLINE void transform_products(const Lanes (&m)[kSpan], Lanes (&out)[kTile]) {
  const Lanes near = m[1] + m[2], near_odd = m[1] - m[2];
  const Lanes far = m[3] + m[4], far_odd = m[3] - m[4];
  out[0] = m[0] + near + far;
  out[1] = near_odd + 2.f * far_odd;
  out[2] = near + 4.f * far;
  out[3] = near_odd + 8.f * far_odd + m[5];
}

}  // namespace vampjax
