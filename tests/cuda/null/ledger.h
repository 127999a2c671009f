#pragma once

#include <mutex>
#include <string_view>

#include "null_cuda.h"

// What the parts of the null runtime share.
namespace null_cuda {

/// Every entry point holds this while it works.
[[nodiscard]] std::unique_lock<std::recursive_mutex> lock();

/// A number from the environment.
int setting(const char* name, int fallback);

/// This thread's current GPU.
int& current_gpu();
/// Gives it a context, as any real work does.
void use_current_gpu();
bool has_context(int gpu);

/// A new stream of the current GPU.
void* new_stream();

void complain(const std::string& problem);
/// Notes work that is queued on `stream`.
void note_queued(std::string_view what, const void* stream);
void note_launch(const std::string& name, const void* stream, bool inexact = false);
void note_wait();
void note_transfer(bool upload);

}  // namespace null_cuda
