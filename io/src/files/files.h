#pragma once

#include <filesystem>
#include <initializer_list>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "snn/core/error.h"
#include "snn/io/store.h"

// Names, folders and whole files.

namespace snn {

/// The extension of `path` in lower case, with its dot.
std::string extension_of(const std::filesystem::path& path);
/// Whether it is one of these.
bool has_extension(const std::filesystem::path& path,
                   std::initializer_list<std::string_view> extensions);

/// The files or folders inside `folder` that are not hidden, sorted, with numbers in their order.
std::vector<std::filesystem::path> list_folder(const std::filesystem::path& folder);

/// The first entry of `folder` that has one of these lower-case names, in any case.
std::optional<std::filesystem::path> find_named(const std::filesystem::path& folder,
                                                const std::vector<std::string>& names);

/// The same, but there must be one. `cure` says where to get it.
std::filesystem::path require_named(const std::filesystem::path& folder,
                                    const std::vector<std::string>& names, const char* cure);

/// Replaces the file at `path` with `content`, atomically and durably.
void write_file(const std::filesystem::path& path, std::string_view content);

/// Throws a `FileError` of `problem`, with `place` in front.
[[noreturn]] void fail_at(const std::filesystem::path& place, const char* problem);

/// Calls `read`, and puts `place` in front of the message of any `FileError` that it throws.
template <class Read>
decltype(auto) naming(const std::filesystem::path& place, Read&& read) {
  try {
    return std::forward<Read>(read)();
  } catch (const FileError& error) {
    fail_at(place, error.what());
  }
}

}  // namespace snn
