// The real parts of `phases` times chosen values V of the FFT of x in Makhoul's order, and the
// transpose of that.
//
// Neighbours in that order pair up to N/2 complex values, which fill a table by rows. Its columns
// are transformed, twiddled, and then its rows, which gives their FFT Z. V[k] follows from Z[±k].
#include "spectrum.h"

namespace vampjax {
namespace {

namespace ffi = xla::ffi;
using Reals = ffi::Buffer<ffi::F32>;
using Phases = ffi::Buffer<ffi::C64>;
using Frequencies = ffi::Buffer<ffi::S32>;

// Unlike the standard product, it has no slow path for infinities.
inline Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

// The N-th roots of 1, as products from two short tables.
class Roots {
 public:
  std::vector<float> by_lane;  // per row's frequency k, a `Pair` of roots 2·k·lane

  Roots(int64_t size, int64_t height) : by_lane(height * 2 * kLanes) {
    for (int64_t i = 0; i < kFine; i++) fine_.emplace_back(root(i, size));
    for (int64_t i = 0; i < size; i += kFine) coarse_.emplace_back(root(i, size));
    for (int64_t i = 0; i < height * kLanes; i++) {
      const int64_t k = i / kLanes, lane = i % kLanes;
      const Complex value(root(2 * k * lane, size));
      by_lane[2 * kLanes * k + lane] = value.real(),
                               by_lane[2 * kLanes * k + kLanes + lane] = value.imag();
    }
  }
  Complex operator[](uint32_t index) const {
    return times(coarse_[index / kFine], fine_[index % kFine]);
  }

 private:
  static constexpr uint32_t kFine = 512;
  std::vector<Complex> fine_, coarse_;
};

// The two values of Z that make one output, and their factors.
struct Terms {
  float* places[2];
  Complex factors[2];
};

struct Job {
  Spectrum spectrum;
  const Roots& roots;
  float* x;
  const int32_t* frequencies;
  const Complex* phases;

  Job(const Reals& x, const Frequencies& frequencies, const Phases& phases, int64_t height,
      float* memory)
      : spectrum(height, x.element_count() / 2 / height, memory),
        roots(table<Roots>(int64_t(x.element_count()), height)),
        x(x.typed_data()),
        frequencies(frequencies.typed_data()),
        phases(phases.typed_data()) {}

  int64_t groups() const { return spectrum.along.size / (2 * kLanes); }

  uint32_t frequency(int64_t output) const {
    return std::min<uint32_t>(frequencies[output],
                              2 * spectrum.down.size * spectrum.along.size - 1);
  }

  AVX2_INLINE Terms terms(int64_t output) const {
    const uint32_t height = spectrum.down.size, width = spectrum.along.size, k = frequency(output);
    const uint32_t row = k % height, column = k / height - (k / height < width ? 0 : width);
    const uint32_t opposite = row ? width - 1 - column : column ? width - column : 0;
    const Complex phase = 0.5f * phases[output], root = roots[k];
    const Complex turned = times(phase, {-root.imag(), root.real()});
    const Terms found{
        {spectrum.at(0, row, column), spectrum.at(0, row ? height - row : 0, opposite)},
        {phase - turned, std::conj(phase + turned)}};
    __builtin_prefetch(found.places[0]), __builtin_prefetch(found.places[1]);
    return found;
  }
};

// Terms are found so many at a time, which gives their scattered places time to arrive.
constexpr int64_t kBatch = 128;

AVX2 void gather(const Job& job, float* y, int64_t first, int64_t count) {
  Terms terms[kBatch];
  for (int64_t m = 0; m < count; m++) terms[m] = job.terms(first + m);
  for (int64_t m = 0; m < count; m++) {
    const auto& [places, factors] = terms[m];
    float sum = 0;
    for (int i = 0; i < 2; i++)
      sum += factors[i].real() * places[i][0] - factors[i].imag() * places[i][kLanes];
    y[first + m] = sum;
  }
}

// Several outputs share a value of Z, so each thread takes those of some rows and their opposites.
AVX2 void scatter(const Job& job, const float* y, int64_t total, uint32_t low, uint32_t high) {
  const uint32_t height = job.spectrum.down.size;
  for (int64_t next = 0; next < total;) {
    int64_t outputs[kBatch], count = 0;
    for (; next < total && count < kBatch; next++) {
      const uint32_t row = job.frequency(next) % height;
      outputs[count] = next;
      count += std::min(row, height - row) - low < high - low;
    }
    Terms terms[kBatch];
    for (int64_t m = 0; m < count; m++) terms[m] = job.terms(outputs[m]);
    for (int64_t m = 0; m < count; m++) {
      for (int i = 0; i < 2; i++) {
        const Complex term = terms[m].factors[i] * y[outputs[m]];
        terms[m].places[i][0] += term.real(), terms[m].places[i][kLanes] += term.imag();
      }
    }
  }
}

AVX2 void twiddle(const Job& job, int64_t left, Pair* columns) {
  const Plan& down = job.spectrum.down;
  for (int64_t k = 0; k < down.size; k++) {
    const float* lanes = job.roots.by_lane.data() + 2 * kLanes * k;
    const Pair factor = repeated(job.roots[2 * k * left]) * Pair{load(lanes), load(lanes + kLanes)};
    columns[down.slots[k]] = columns[down.slots[k]] * factor;
  }
}

// Of four values of x in a row, the even ones go to the table's upper half, and the odd ones to the
// opposite place in its lower half. So eight columns and their mirror image are taken together.
template <bool kTransposed>
AVX2 void reorder(const Job& job, const int64_t (&lefts)[2], Pair* const (&columns)[2]) {
  const int64_t height = job.spectrum.down.size, pitch = 4 * job.spectrum.along.size;
  for (int64_t row = 0; row < height / 2; row++) {
    for (int side = 0; side < 2; side++) {
      float* x = job.x + row * pitch + 4 * lefts[side];
      Pair &upper = columns[side][row], &lower = columns[1 - side][height - 1 - row];
      // The processor does not foresee steps from page to page.
      if (row + 8 < height / 2)
        __builtin_prefetch(x + 8 * pitch), __builtin_prefetch(x + 8 * pitch + 16);
      if (kTransposed) {
        Lanes a = upper.re, b = -reversed(lower.im), c = -upper.im, d = reversed(lower.re);
        zip(a, c), zip(b, d), zip(a, b), zip(c, d);
        store(x, a), store(x + kLanes, b), store(x + 2 * kLanes, c), store(x + 3 * kLanes, d);
      } else {
        Lanes a = load(x), b = load(x + kLanes), c = load(x + 2 * kLanes), d = load(x + 3 * kLanes);
        unzip(a, b), unzip(c, d), unzip(a, c), unzip(b, d);
        upper = {a, c}, lower = {reversed(d), reversed(b)};
      }
    }
  }
}

template <bool kTransposed>
AVX2 void transform_columns(const Job& job, int64_t group) {
  thread_local Scratch scratch;
  const Spectrum& spectrum = job.spectrum;
  Pair* const front = spectrum.columns(scratch, 2);
  Pair* const columns[2] = {front, front + spectrum.down.size};
  const int64_t lefts[2] = {group * kLanes, spectrum.along.size - (group + 1) * kLanes};
  if (!kTransposed) reorder<false>(job, lefts, columns);
  for (int side = 0; side < 2; side++) {
    if (kTransposed) {
      spectrum.exchange<true>(0, lefts[side], columns[side]);
      twiddle(job, lefts[side], columns[side]);
      transform<true>(spectrum.down, columns[side]);
    } else {
      transform<false>(spectrum.down, columns[side]);
      twiddle(job, lefts[side], columns[side]);
      spectrum.exchange<false>(0, lefts[side], columns[side]);
    }
  }
  if (kTransposed) reorder<true>(job, lefts, columns);
}

ffi::Error sample(ffi::ThreadPool pool, Reals x, Frequencies frequencies, Phases phases,
                  ffi::Result<Reals> y, ffi::Result<Reals> memory, int64_t height) {
  ask_for_huge_pages(*memory);
  const Job job(x, frequencies, phases, height, memory->typed_data());
  share(pool, job.groups(), [&](int64_t group) { transform_columns<false>(job, group); });
  job.spectrum.transform_rows<false>(pool, 1);
  const int64_t total = y->element_count();
  share(pool, parts(total, kBatch), [&](int64_t task) {
    gather(job, y->typed_data(), task * kBatch, std::min(kBatch, total - task * kBatch));
  });
  return ffi::Error::Success();
}

ffi::Error spread(ffi::ThreadPool pool, Reals y, Frequencies frequencies, Phases phases,
                  ffi::Result<Reals> x, ffi::Result<Reals> memory, int64_t height) {
  ask_for_huge_pages(*memory), ask_for_huge_pages(*x);
  const Job job(*x, frequencies, phases, height, memory->typed_data());
  job.spectrum.clear(pool, 1);
  const int64_t rows = height / 2 + 1, each = parts(rows, std::max<int64_t>(pool.num_threads(), 1));
  share(pool, parts(rows, each), [&](int64_t task) {
    scatter(job, y.typed_data(), y.element_count(), task * each, (task + 1) * each);
  });
  job.spectrum.transform_rows<true>(pool, 1);
  share(pool, job.groups(), [&](int64_t group) { transform_columns<true>(job, group); });
  return ffi::Error::Success();
}

auto binding() {
  auto arguments =
      ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Reals>().Arg<Frequencies>().Arg<Phases>();
  return std::move(arguments).Ret<Reals>().Ret<Reals>().Attr<int64_t>("height");
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_dct, sample, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_dct_transpose, spread, binding());

}  // namespace vampjax
