// Samples of the 2-D FFTs of one image times several weights, and the transpose of that.
#include "spectrum.h"

namespace vampjax {
namespace {

namespace ffi = xla::ffi;
using Values = ffi::Buffer<ffi::C64>;
using Positions = ffi::Buffer<ffi::S32>;
using Memory = ffi::Result<ffi::Buffer<ffi::F32>>;

AVX2_INLINE Pair load(const Complex* from, int count) {
  const float* parts = reinterpret_cast<const float*>(from);
  Pair values{vampjax::load(parts, 2 * count), vampjax::load(parts + kLanes, 2 * count - kLanes)};
  unzip(values.re, values.im);
  return values;
}

AVX2_INLINE void store(Complex* to, Pair values, int count) {
  float* parts = reinterpret_cast<float*>(to);
  zip(values.re, values.im);
  vampjax::store(parts, values.re, 2 * count);
  vampjax::store(parts + kLanes, values.im, 2 * count - kLanes);
}

// `weights` may be null, for one spectrum of the image as it is.
struct Job {
  Spectrum spectrum;
  Complex* image;
  const Complex* weights;
  int64_t count;

  Job(const Values& image, const Values& weights, const Values& samples, Memory& memory)
      : spectrum(image.dimensions()[0], image.dimensions()[1], memory->typed_data()),
        image(image.typed_data()),
        weights(weights.element_count() ? weights.typed_data() : nullptr),
        count(samples.dimensions()[0]) {}

  int64_t groups() const { return parts(spectrum.along.size, kLanes); }
  int64_t bands() const { return count * spectrum.bands; }

  // Fetches the next spectrum's weights, since the processor does not foresee such long steps.
  void foresee(int64_t index, int64_t place) const {
    if (index + 1 < count)
      __builtin_prefetch(weights + place + spectrum.down.size * spectrum.along.size, 0, 2);
  }

  // Calls visit(the real part in a spectrum, its sample) for all samples.
  template <typename Visit>
  void each_sample(ffi::ThreadPool& pool, const Positions& positions, Complex* samples,
                   Visit visit) const {
    const uint32_t width = spectrum.along.size, size = spectrum.down.size * width;
    const int64_t total = positions.element_count(), each = 512;
    const int64_t pitch = spectrum.at(1, 0, 0) - spectrum.at(0, 0, 0);
    share(pool, parts(total, each), [&](int64_t task) {
      const int64_t first = task * each, length = std::min(each, total - first);
      float* places[each];
      for (int64_t m = 0; m < length; m++) {
        const uint32_t position = std::min<uint32_t>(positions.typed_data()[first + m], size - 1);
        places[m] = spectrum.at(0, position / width, position % width);
      }
      for (int64_t index = 0; index < count; index++) {
        Complex* row = samples + index * total + first;
        for (int64_t m = 0; m < length; m++) visit(places[m] + index * pitch, row[m]);
      }
    });
  }
};

AVX2 void from_image(const Job& job, int64_t left) {
  thread_local Scratch scratch;
  const Spectrum& spectrum = job.spectrum;
  const int64_t height = spectrum.down.size, width = spectrum.along.size,
                lanes = spectrum.width_from(left);
  Pair *columns = spectrum.columns(scratch, 2), *image = columns + height;
  for (int64_t row = 0; row < height; row++)
    image[row] = load(job.image + row * width + left, lanes);
  for (int64_t index = 0; index < job.count; index++) {
    for (int64_t row = 0; row < height; row++) {
      const int64_t place = (index * height + row) * width + left;
      job.foresee(index, place);
      columns[row] = job.weights ? image[row] * load(job.weights + place, lanes) : image[row];
    }
    transform<false>(spectrum.down, columns);
    for (int64_t top = 0; top < height; top += kLanes)
      spectrum.exchange<false>(index, top, left, columns, spectrum.down.slots);
  }
}

AVX2 void to_image(const Job& job, int64_t left) {
  thread_local Scratch scratch;
  const Spectrum& spectrum = job.spectrum;
  const int64_t height = spectrum.down.size, width = spectrum.along.size,
                lanes = spectrum.width_from(left);
  Pair *columns = spectrum.columns(scratch, 2), *image = columns + height;
  std::memset(image, 0, height * sizeof(Pair));
  for (int64_t index = 0; index < job.count; index++) {
    for (int64_t top = 0; top < height; top += kLanes)
      spectrum.exchange<true>(index, top, left, columns, spectrum.down.slots);
    transform<true>(spectrum.down, columns);
    for (int64_t row = 0; row < height; row++) {
      const int64_t place = (index * height + row) * width + left;
      job.foresee(index, place);
      image[row] = image[row] +
                   (job.weights ? columns[row] * load(job.weights + place, lanes) : columns[row]);
    }
  }
  for (int64_t row = 0; row < height; row++)
    store(job.image + row * width + left, image[row], lanes);
}

template <bool kTransposed>
void transform_rows(ffi::ThreadPool& pool, const Job& job) {
  share(pool, job.bands(),
        [&](int64_t band) { transform<kTransposed>(job.spectrum.along, job.spectrum.band(band)); });
}

ffi::Error sample(ffi::ThreadPool pool, Values image, Values weights, Positions positions,
                  ffi::Result<Values> samples, Memory memory) {
  const Job job(image, weights, *samples, memory);
  share(pool, job.groups(), [&](int64_t group) { from_image(job, group * kLanes); });
  transform_rows<false>(pool, job);
  job.each_sample(pool, positions, samples->typed_data(), [](const float* value, Complex& sample) {
    sample = {value[0], value[kLanes]};
  });
  return ffi::Error::Success();
}

ffi::Error spread(ffi::ThreadPool pool, Values samples, Values weights, Positions positions,
                  ffi::Result<Values> image, Memory memory) {
  const Job job(*image, weights, samples, memory);
  share(pool, job.bands(), [&](int64_t band) { job.spectrum.clear(band); });
  job.each_sample(pool, positions, samples.typed_data(), [](float* value, Complex sample) {
    value[0] = sample.real(), value[kLanes] = sample.imag();
  });
  transform_rows<true>(pool, job);
  share(pool, job.groups(), [&](int64_t group) { to_image(job, group * kLanes); });
  return ffi::Error::Success();
}

auto binding() {
  auto arguments =
      ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Values>().Arg<Values>().Arg<Positions>();
  return std::move(arguments).Ret<Values>().Ret<ffi::Buffer<ffi::F32>>();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_fourier, sample, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_fourier_transpose, spread, binding());

}  // namespace vampjax
