#pragma once

#include <c10/core/Allocator.h>

namespace snn {

/// A CPU allocator that keeps freed blocks for the next call. Every batch needs buffers of the same
/// sizes, and faulting in fresh pages for them would cost as much as the arithmetic.
c10::Allocator& buffer_pool();

}  // namespace snn
