// Items sorted into buckets, so that each bucket's work can be done while its data are in the
// cache.
#pragma once

#include <numeric>

#include "team.h"

namespace vampjax {

// Each chunk of items is sorted alone, and a bucket is one run of each chunk. Order is kept.
template <typename Item>
class Buckets {
 public:
  // `memory` has room for `total` items.
  template <typename ItemAt, typename BucketAt>
  Buckets(xla::ffi::ThreadPool& pool, int64_t total, int64_t buckets, void* memory,
          const ItemAt& item_at, const BucketAt& bucket_at)
      : items_(static_cast<Item*>(memory)),
        chunks_(parts(total, kChunk)),
        starts_((buckets + 1) * chunks_) {
    share(pool, chunks_, [&](int64_t chunk) {
      const int64_t first = chunk * kChunk, count = std::min(kChunk, total - first);
      // Scattered writes to memory outside the cache would take most of the time.
      thread_local std::vector<Item> kept(kChunk);
      Item* const sorted = kept.data();
      // Where loads may not pass stores, as on many virtual machines, fewer loops would be slower.
      std::vector<uint32_t> chosen(count), next(buckets + 1);
      for (int64_t i = 0; i < count; i++) chosen[i] = bucket_at(first + i);
      for (const uint32_t bucket : chosen) next[bucket + 1]++;
      std::partial_sum(next.begin(), next.end(), next.begin());
      for (int64_t b = 0; b <= buckets; b++) starts_[b * chunks_ + chunk] = first + next[b];
      for (uint32_t& place : chosen) place = next[place]++;
      for (int64_t i = 0; i < count; i++) sorted[chosen[i]] = item_at(first + i);
      std::copy_n(sorted, count, items_ + first);
    });
  }

  // Valid until the calling thread asks for another.
  const std::vector<Item>& operator[](int64_t bucket) const {
    thread_local std::vector<Item> items;
    items.clear();
    const uint32_t *starts = starts_.data() + bucket * chunks_, *ends = starts + chunks_;
    for (int64_t chunk = 0; chunk < chunks_; chunk++)
      items.insert(items.end(), items_ + starts[chunk], items_ + ends[chunk]);
    return items;
  }

 private:
  static constexpr int64_t kChunk = 4096;
  Item* items_;
  int64_t chunks_;
  std::vector<uint32_t> starts_;
};

}  // namespace vampjax
