#include "experiment/recorder.h"

#include <fcntl.h>
#include <unistd.h>

#include <charconv>

namespace snn {
namespace {

// The header has a fixed length, so that it can be rewritten in place as the array grows.
std::string npy_header(const Tensor& rows, int64_t count) {
  constexpr size_t kLength = 256;
  std::string header = concat("{'descr': '", rows.is_floating_point() ? "<f4" : "<i8",
                              "', 'fortran_order': False, 'shape': (", count, ", ",
                              c10::Join(", ", rows.sizes().slice(1)), ")}");
  header.resize(kLength - 11, ' ');
  return std::string("\x93NUMPY\x01\x00", 8) + static_cast<char>(kLength - 10) + '\0' + header +
         '\n';
}

template <class Number>
std::string csv_lines(const Tensor& rows) {
  const int64_t width = rows.numel() / std::max<int64_t>(rows.size(0), 1);
  const auto* values = rows.const_data_ptr<Number>();
  std::string text;
  std::array<char, 32> digits{};
  for (int64_t i = 0, count = rows.numel(); i < count; ++i) {
    text.append(digits.data(), std::to_chars(digits.begin(), digits.end(), values[i]).ptr);
    text += (i + 1) % width == 0 ? '\n' : ',';
  }
  return text;
}

}  // namespace

Recorder::Recorder(const Description& lengths) : saved_(lengths) {}

Recorder::Table& Recorder::open(const std::filesystem::path& file) {
  const auto [found, added] = tables_.try_emplace(file.filename(), Table{file});
  Table& table = found->second;
  if (!added) return table;
  const auto [rows, bytes] = saved_.value(found->first, std::array<int64_t, 2>{0, 0});
  std::error_code error;
  if (bytes > 0 &&
      (std::filesystem::file_size(file, error) < static_cast<uintmax_t>(bytes) || error)) {
    throw FileError(file.string(),
                    " is missing or shorter than when the run was saved; put it back, ",
                    "or simulate the checkpoint into another folder");
  }
  if (file.has_parent_path()) std::filesystem::create_directories(file.parent_path(), error);
  if (!std::ofstream(file, std::ios::app)) throw FileError(file.string(), ": cannot write");
  std::filesystem::resize_file(file, bytes);
  table.file.open(file, std::ios::in | std::ios::out | std::ios::binary | std::ios::ate);
  table.rows = rows;
  return table;
}

void Recorder::append(const std::filesystem::path& file, const Tensor& given,
                      const std::string& header) {
  const Tensor rows =
      given.to(at::kCPU, given.is_floating_point() ? at::kFloat : at::kLong).contiguous();
  Table& table = open(file);
  table.rows += rows.size(0);
  if (file.extension() == ".npy") {
    table.file.seekp(0) << npy_header(rows, table.rows);
    table.file.seekp(0, std::ios::end)
        .write(static_cast<const char*>(rows.const_data_ptr()),
               static_cast<std::streamsize>(rows.nbytes()));
  } else {
    if (table.file.tellp() == 0) table.file << header << '\n';
    table.file << (rows.is_floating_point() ? csv_lines<float>(rows) : csv_lines<int64_t>(rows));
  }
  if (!table.file.flush())
    throw RunError(file.string(), ": cannot write: ", std::generic_category().message(errno));
}

Description Recorder::lengths() {
  for (auto& [name, table] : tables_) {
    const int descriptor = ::open(table.path.c_str(), O_RDONLY | O_CLOEXEC);
    ::fsync(descriptor);
    ::close(descriptor);
    saved_[name] = {table.rows, static_cast<int64_t>(table.file.tellp())};
  }
  return saved_;
}

}  // namespace snn
