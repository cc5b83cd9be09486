// The real parts of `phases` times chosen values V of the FFT of signs·x in Makhoul's order, and
// the transpose of that.
//
// Neighbours in that order pair up to N/2 complex values, which fill a table by rows. Its columns
// are transformed, twiddled, and then its rows, which gives their FFT Z. V[k] follows from Z[±k].
#include "buckets.h"
#include "spectrum.h"

namespace vampjax {
namespace {

namespace ffi = xla::ffi;
using Reals = ffi::Buffer<ffi::F32>;
using Signs = ffi::Buffer<ffi::S8>;
using Phases = ffi::Buffer<ffi::C64>;
using Frequencies = ffi::Buffer<ffi::S32>;

// Unlike the standard product, it has no slow path for infinities.
inline Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

// The N-th roots of 1, as products from two short tables.
class Roots {
 public:
  explicit Roots(int64_t size) : shift_(std::ilogb(size) / 2) {
    for (int64_t i = 0; i < 1 << shift_; i++) fine_.emplace_back(root(i, size));
    for (int64_t i = 0; i < size; i += fine_.size()) coarse_.emplace_back(root(i, size));
  }
  Complex operator[](uint32_t index) const {
    return times(coarse_[index >> shift_], fine_[index & ((1 << shift_) - 1)]);
  }

 private:
  int shift_;
  std::vector<Complex> fine_, coarse_;
};

// The spectrum keeps each row beside its opposite, so that an output needs only one band. Otherwise
// the rows stay in the order in which the columns' transform leaves them.
struct Rows {
  std::vector<uint32_t> places;       // of each frequency
  std::vector<uint32_t> frequencies;  // at each place
  std::vector<int32_t> slots;         // in a transformed column, at each place
  std::vector<float> by_lane;         // at each place, a `Pair` of roots 2·frequency·lane

  Rows(int64_t size, int64_t height) : places(height), by_lane(height * 2 * kLanes) {
    const Plan& down = table<Plan>(height);
    std::vector<uint32_t> at_slot(height);
    for (int64_t k = 0; k < height; k++) at_slot[down.slots[k]] = k;
    for (const uint32_t k : at_slot) {
      // The two rows that are their own opposites share a pair.
      const uint32_t partner = k == 0 ? height / 2 : 2 * k == height ? 0 : height - k;
      if (down.slots[k] < down.slots[partner]) frequencies.insert(frequencies.end(), {k, partner});
    }
    for (int64_t place = 0; place < height; place++) {
      const int64_t k = frequencies[place];
      places[k] = place;
      slots.push_back(down.slots[k]);
      for (int lane = 0; lane < kLanes; lane++) {
        const Complex value(root(2 * k * lane, size));
        by_lane[2 * kLanes * place + lane] = value.real();
        by_lane[2 * kLanes * place + kLanes + lane] = value.imag();
      }
    }
  }
};

// fft.py lends four floats for each.
struct Output {
  uint32_t index, frequency;
  Complex phase;
};
static_assert(sizeof(Output) == 4 * sizeof(float));

// The two values of Z that make one output, and their factors.
struct Terms {
  float* places[2];
  Complex factors[2];
};

struct Job {
  Spectrum spectrum;
  const Roots& roots;
  const Rows& rows;
  float* x;
  const int8_t* signs;

  Job(const Reals& x, const Signs& signs, int64_t height, const Reals& memory)
      : spectrum(height, x.element_count() / 2 / height, memory.typed_data()),
        roots(table<Roots>(int64_t(x.element_count()))),
        rows(table<Rows>(int64_t(x.element_count()), height)),
        x(x.typed_data()),
        signs(signs.typed_data()) {}

  int64_t groups() const { return spectrum.along.size / (2 * kLanes); }

  // The outputs of each band. Their phases are multiplied by `y`, if it is given.
  Buckets<Output> by_band(ffi::ThreadPool& pool, const Frequencies& frequencies,
                          const Phases& phases, const float* y, const Reals& memory) const {
    const uint32_t height = spectrum.down.size, last = 2 * height * spectrum.along.size - 1;
    auto frequency = [&](uint32_t i) {
      return std::min<uint32_t>(frequencies.typed_data()[i], last);
    };
    auto output = [&](uint32_t i) {
      return Output{i, frequency(i), phases.typed_data()[i] * (y ? 0.5f * y[i] : 0.5f)};
    };
    auto band = [&](uint32_t i) { return rows.places[frequency(i) % height] / kLanes; };
    const int64_t total = frequencies.element_count();
    return {pool, total, spectrum.bands, memory.typed_data(), output, band};
  }

  AVX2_INLINE Terms terms(const Output& output) const {
    const uint32_t height = spectrum.down.size, width = spectrum.along.size, k = output.frequency;
    const uint32_t row = k % height, column = k / height - (k / height < width ? 0 : width);
    const uint32_t opposite = row ? width - 1 - column : column ? width - column : 0;
    const Complex root = roots[k], turned = times(output.phase, {-root.imag(), root.real()});
    return {{spectrum.at(0, rows.places[row], column),
             spectrum.at(0, rows.places[row ? height - row : 0], opposite)},
            {output.phase - turned, std::conj(output.phase + turned)}};
  }
};

// Terms are found so many at a time, which gives their scattered places time to arrive.
template <typename Visit>
AVX2_INLINE void each_output(const Job& job, const std::vector<Output>& outputs, Visit visit) {
  constexpr size_t kBatch = 64;
  Terms terms[kBatch];
  for (size_t first = 0; first < outputs.size(); first += kBatch) {
    const size_t count = std::min(kBatch, outputs.size() - first);
    for (size_t m = 0; m < count; m++) {
      terms[m] = job.terms(outputs[first + m]);
      for (const float* place : terms[m].places) __builtin_prefetch(place);
    }
    for (size_t m = 0; m < count; m++) visit(outputs[first + m].index, terms[m]);
  }
}

AVX2 void sample_band(const Job& job, const std::vector<Output>& outputs, int64_t band, float* y) {
  transform<false>(job.spectrum.along, job.spectrum.band(band));
  each_output(job, outputs, [y](uint32_t index, const Terms& terms) {
    const auto& [places, factors] = terms;
    float sum = 0;
    for (int i = 0; i < 2; i++)
      sum += factors[i].real() * places[i][0] - factors[i].imag() * places[i][kLanes];
    y[index] = sum;
  });
}

AVX2 void spread_band(const Job& job, const std::vector<Output>& outputs, int64_t band) {
  job.spectrum.clear(band);
  each_output(job, outputs, [](uint32_t, const Terms& terms) {
    for (int i = 0; i < 2; i++) {
      terms.places[i][0] += terms.factors[i].real();
      terms.places[i][kLanes] += terms.factors[i].imag();
    }
  });
  transform<true>(job.spectrum.along, job.spectrum.band(band));
}

// Band by band, so that the products are made while the next band arrives from memory.
template <bool kTransposed>
AVX2 void twiddle_and_exchange(const Job& job, int64_t left, Pair* columns) {
  const Rows& rows = job.rows;
  const int64_t height = job.spectrum.down.size;
  for (int64_t top = 0; top < height; top += kLanes) {
    if (kTransposed) job.spectrum.exchange<true>(0, top, left, columns, rows.slots);
    for (int64_t place = top; place < std::min(top + kLanes, height); place++) {
      const float* lanes = rows.by_lane.data() + 2 * kLanes * place;
      const Pair factor = repeated(job.roots[2 * rows.frequencies[place] * left]) *
                          Pair{load(lanes), load(lanes + kLanes)};
      columns[rows.slots[place]] = columns[rows.slots[place]] * factor;
    }
    if (!kTransposed) job.spectrum.exchange<false>(0, top, left, columns, rows.slots);
  }
}

// Of four values of x in a row, the even ones go to the table's upper half, and the odd ones to the
// opposite place in its lower half. So eight columns and their mirror image are taken together.
template <bool kTransposed>
AVX2 void reorder(const Job& job, const int64_t (&lefts)[2], Pair* const (&columns)[2]) {
  const int64_t height = job.spectrum.down.size, pitch = 4 * job.spectrum.along.size;
  for (int64_t row = 0; row < height / 2; row++) {
    for (int side = 0; side < 2; side++) {
      const int64_t start = row * pitch + 4 * lefts[side];
      float* x = job.x + start;
      const int8_t* signs = job.signs + start;
      Pair &upper = columns[side][row], &lower = columns[1 - side][height - 1 - row];
      // The processor does not foresee steps from page to page.
      if (row + 8 < height / 2) {
        __builtin_prefetch(x + 8 * pitch);
        __builtin_prefetch(x + 8 * pitch + 16);
        __builtin_prefetch(signs + 8 * pitch);
      }
      Lanes values[4];
      auto& [a, b, c, d] = values;
      if (kTransposed) {
        a = upper.re, b = -reversed(lower.im), c = -upper.im, d = reversed(lower.re);
        zip(a, c), zip(b, d), zip(a, b), zip(c, d);
        UNROLLED for (int i = 0; i < 4; i++) {
          store(x + i * kLanes, values[i] * load(signs + i * kLanes));
        }
      } else {
        UNROLLED for (int i = 0; i < 4; i++) {
          values[i] = load(x + i * kLanes) * load(signs + i * kLanes);
        }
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
    if (kTransposed) twiddle_and_exchange<true>(job, lefts[side], columns[side]);
    transform<kTransposed>(spectrum.down, columns[side]);
    if (!kTransposed) twiddle_and_exchange<false>(job, lefts[side], columns[side]);
  }
  if (kTransposed) reorder<true>(job, lefts, columns);
}

ffi::Error sample(ffi::ThreadPool pool, Reals x, Signs signs, Frequencies frequencies,
                  Phases phases, ffi::Result<Reals> y, ffi::Result<Reals> memory,
                  ffi::Result<Reals> sorted, int64_t height) {
  ask_for_huge_pages(*memory);
  const Job job(x, signs, height, *memory);
  share(pool, job.groups(), [&](int64_t group) { transform_columns<false>(job, group); });
  const auto outputs = job.by_band(pool, frequencies, phases, nullptr, *sorted);
  share(pool, job.spectrum.bands,
        [&](int64_t band) { sample_band(job, outputs[band], band, y->typed_data()); });
  return ffi::Error::Success();
}

ffi::Error spread(ffi::ThreadPool pool, Reals y, Signs signs, Frequencies frequencies,
                  Phases phases, ffi::Result<Reals> x, ffi::Result<Reals> memory,
                  ffi::Result<Reals> sorted, int64_t height) {
  ask_for_huge_pages(*memory);
  ask_for_huge_pages(*x);
  const Job job(*x, signs, height, *memory);
  const auto outputs = job.by_band(pool, frequencies, phases, y.typed_data(), *sorted);
  share(pool, job.spectrum.bands, [&](int64_t band) { spread_band(job, outputs[band], band); });
  share(pool, job.groups(), [&](int64_t group) { transform_columns<true>(job, group); });
  return ffi::Error::Success();
}

auto binding() {
  auto arguments = ffi::Ffi::Bind()
                       .Ctx<ffi::ThreadPool>()
                       .Arg<Reals>()
                       .Arg<Signs>()
                       .Arg<Frequencies>()
                       .Arg<Phases>();
  return std::move(arguments).Ret<Reals>().Ret<Reals>().Ret<Reals>().Attr<int64_t>("height");
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_dct, sample, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_dct_transpose, spread, binding());

}  // namespace vampjax
