#pragma once

#include <c10/core/Allocator.h>

namespace snn {

/// A CPU allocator that keeps freed blocks for the next call. Every batch needs buffers of the same
/// sizes, and faulting in fresh pages for them would cost as much as the arithmetic.
c10::Allocator& buffer_pool();
/// The same on small pages, for event lists, most of whose room is never touched.
c10::Allocator& list_pool();

/// Throws unless that many bytes of memory are free for `what`.
void expect_memory(const char* what, double bytes);

/// Asks for huge pages under memory that has not been touched yet: they spare the TLB.
void prefer_huge_pages(void* untouched, size_t bytes);

/// After so many bytes have been freed: gives them to the system, if they are many. The C library
/// would keep them.
void return_freed_memory(size_t bytes);

}  // namespace snn
