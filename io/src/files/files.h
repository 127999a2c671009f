#pragma once

#include <filesystem>
#include <initializer_list>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>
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

/// The same for a file, of which there must be one. Some archives unpack each into a folder of its
/// own name, so it is looked for there too. `cure` says where to get it.
std::filesystem::path require_named(const std::filesystem::path& folder,
                                    const std::vector<std::string>& names, const char* cure);

/// Whether a file has the name of a README or a licence.
bool is_notes(const std::filesystem::path& file);

/// Warns that some `strays` in a data set's folder are skipped, for not being `wanted`: "an image".
void warn_of_strays(const std::filesystem::path& folder, const std::string& wanted,
                    const std::vector<std::string>& strays);

/// The folder that holds `path`, which is "." for a bare name.
std::filesystem::path folder_of(const std::filesystem::path& path);

/// The file that a write to `path` reaches through any symbolic links. It need not exist.
std::filesystem::path follow_links(std::filesystem::path path);

/// The content of a file that will be read for a long time. Unless it is very large it is copied,
/// so that rewriting the file changes nothing.
Bytes hold_file(const std::filesystem::path& path);

/// The CRC-32 of `bytes`, continued from that of the bytes before them.
uint32_t checksum(std::string_view bytes, uint32_t before = 0);

/// The checksum of at most `each` bytes from either end of `bytes`.
uint32_t checksum_of_ends(std::string_view bytes, size_t each);

/// Throws unless `path` is absent, or a regular file that this user may write.
void expect_replaceable(const std::filesystem::path& path);

/// Gives `file` the permissions of `model` and, where allowed, its owner. Either may be absent.
void copy_access(const std::filesystem::path& model, const std::filesystem::path& file);

/// Waits until a file's content, or a folder's names, are on the disk.
void flush_to_disk(const std::filesystem::path& path);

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

/// Calls `write`, and turns an error of the system into a `FileError` that names `path`.
template <class Write>
decltype(auto) writing(const std::filesystem::path& path, Write&& write) {
  try {
    return std::forward<Write>(write)();
  } catch (const std::system_error& error) {
    throw FileError(path.string(), ": cannot write: ", error.code().message());
  }
}

}  // namespace snn
