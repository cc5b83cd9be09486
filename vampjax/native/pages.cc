// A step that does nothing but ask for huge pages, for a program to take before all others.
#include "team.h"

namespace vampjax {
namespace {

namespace ffi = xla::ffi;
using Bytes = ffi::Buffer<ffi::U8>;

// `memory` is never touched. It only shows where XLA keeps the program's other arrays.
ffi::Error ask(ffi::Result<Bytes> receipt, ffi::Result<Bytes> memory) {
  ask_for_huge_pages(*memory);
  *receipt->typed_data() = 0;
  return ffi::Error::Success();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(vampjax_pages, ask, ffi::Ffi::Bind().Ret<Bytes>().Ret<Bytes>());

}  // namespace vampjax
