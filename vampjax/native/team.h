// Share a loop with XLA's threads, and give them memory.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdio>
#include <memory>
#include <thread>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace vampjax {

constexpr int64_t parts(int64_t whole, int64_t each) { return (whole + each - 1) / each; }

// Runs task(0) to task(count - 1). The caller works too, and waits only for tasks that have begun,
// so it cannot hang when all of the pool's threads are callers themselves.
template <typename Task>
void share(xla::ffi::ThreadPool& pool, int64_t count, const Task& task) {
  struct Tally {
    std::atomic<int64_t> begun{0}, done{0};
  };
  const int64_t threads = std::max<int64_t>(std::min(pool.num_threads(), count), 1);
  // A helper may arrive after the caller has left. It then touches nothing but the tally.
  auto tally = std::make_shared<Tally>();
  auto work = [tally, count, threads, &task] {
    for (int64_t first = tally->begun; first < count;) {
      // Long runs keep neighbours in one core's cache, and short ones at the end even out the load.
      const int64_t run = parts(count - first, 2 * threads);
      if (!tally->begun.compare_exchange_weak(first, first + run)) continue;
      for (int64_t index = first; index < first + run; index++) task(index);
      tally->done += run;
      first = tally->begun;
    }
  };
  for (int64_t i = 1; i < threads; i++) pool.Schedule([work] { work(); });
  work();
  while (tally->done < count) std::this_thread::yield();
}

// malloc maps a large program's memory anew for each run, and its page faults can take a quarter of
// the time. Huge pages, which NumPy asks for too, spare most of them. They are asked for the whole
// mapping around `buffer`, because XLA's own steps are the first to touch most of it.
template <typename Buffer>
void ask_for_huge_pages(const Buffer& buffer) {
  constexpr size_t kAlwaysMapped = 32 << 20;  // smaller blocks may lie in the shared heap
  if (buffer.size_bytes() < kAlwaysMapped) return;
  std::FILE* maps = std::fopen("/proc/self/maps", "re");
  if (!maps) return;
  const auto address = reinterpret_cast<uintptr_t>(buffer.untyped_data());
  for (uintptr_t start, end; std::fscanf(maps, "%lx-%lx%*[^\n]", &start, &end) == 2;) {
    if (address >= end) continue;
    if (address >= start) madvise(reinterpret_cast<void*>(start), end - start, MADV_HUGEPAGE);
    break;
  }
  std::fclose(maps);
}

// Working memory that starts on a cache line. Kept per thread, it costs page faults only once.
class Scratch {
 public:
  float* floats(int64_t count) {
    const size_t needed = count / 16 + 1;
    if (lines_.size() < needed) lines_.resize(needed);
    return lines_.data()->values;
  }

 private:
  struct alignas(64) Line {
    float values[16];
  };
  std::vector<Line> lines_;
};

}  // namespace vampjax
