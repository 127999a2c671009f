#include "experiment/recorder.h"

#include <charconv>

#include "checkpoint/descriptions.h"
#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// A .npy header has a fixed length, so that it can be rewritten in place as the array grows.
constexpr int64_t kHeaderBytes = 256;

std::string npy_start() {
  return std::string("\x93NUMPY\x01\x00", 8) + static_cast<char>(kHeaderBytes - 10) + '\0';
}

std::string npy_header(const Tensor& rows, int64_t count) {
  std::string header = concat("{'descr': '", rows.is_floating_point() ? "<f4" : "<i8",
                              "', 'fortran_order': False, 'shape': (", count, ", ",
                              c10::Join(", ", rows.sizes().slice(1)), ")}");
  header.resize(kHeaderBytes - 11, ' ');
  return npy_start() + header + '\n';
}

// The same header for another number of rows.
std::string with_rows(std::string header, int64_t count) {
  const size_t first = header.find('(') + 1;
  header.replace(first, header.find(',', first) - first, std::to_string(count));
  header.resize(kHeaderBytes - 1, ' ');
  return header + '\n';
}

std::string read_at(std::istream& file, int64_t first, int64_t count) {
  std::string bytes(std::max<int64_t>(count, 0), '\0');
  file.seekg(first).read(bytes.data(), std::ssize(bytes));
  return bytes;
}

// Of the first and last records in a file of `size` bytes: enough to tell it from another run's.
uint32_t records_checksum(std::istream& file, const fs::path& name, int64_t size) {
  const int64_t first = name.extension() == ".npy" ? kHeaderBytes : 0;
  const int64_t count = std::min<int64_t>(size - first, 1 << 20);
  const uint32_t start = checksum(read_at(file, first, count));
  return checksum(read_at(file, size - count, count), start);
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

std::string json_key(const std::string& name) {
  return is_utf8(name) ? name : spell_out(name, Spelling::utf8);
}

std::string Recorder::name_of(const fs::path& file) { return json_key(file.filename()); }

bool Recorder::knows(const fs::path& file) const {
  return tables_.contains(name_of(file)) || saved_.contains(name_of(file));
}

std::vector<std::string> Recorder::saved_files() const {
  std::vector<std::string> names;
  for (const auto& item : saved_.items()) names.push_back(item.key());
  return names;
}

std::pair<int64_t, int64_t> Recorder::saved_length(const fs::path& file) const {
  const Description& saved = saved_.at(name_of(file));
  return {saved.at(0), saved.at(1)};
}

void Recorder::expect_intact(const fs::path& file) const {
  const Description& saved = saved_.at(name_of(file));
  const int64_t bytes = saved_length(file).second;
  constexpr const char* kCure = "; put it back, or simulate the checkpoint into another folder";
  std::error_code error;
  if (fs::file_size(file, error) < static_cast<uintmax_t>(bytes) || error) {
    throw FileError(file.string(), " is missing or shorter than when the run was saved", kCure);
  }
  std::ifstream content(file, std::ios::binary);
  const bool ours = saved.size() > 2
                        ? saved[2] == records_checksum(content, file, bytes)
                        : file.extension() != ".npy" || read_at(content, 0, 10) == npy_start();
  if (!ours) {
    throw FileError(file.string(), " is not the file that the run wrote", kCure);
  }
  expect_replaceable(file);
}

void Recorder::expect_unextended(const fs::path& file) const {
  const bool has_checksum = saved_.at(name_of(file)).size() > 2;  // older runs left no other sign
  const auto bytes = static_cast<uintmax_t>(saved_length(file).second);
  if (!has_checksum || fs::file_size(file) == bytes) return;
  throw FileError(file.string(),
                  " has grown since the run stopped, as when a copy of the run goes on with it; ",
                  "to drop the later steps, cut it to ", bytes, " bytes with `truncate -s`");
}

void Recorder::resume(const fs::path& file) {
  const auto [rows, bytes] = saved_length(file);
  writing(file, [&, size = bytes] { fs::resize_file(file, size); });
  Table& table = tables_[name_of(file)] = {
      file, std::fstream(file, std::ios::in | std::ios::out | std::ios::binary), rows};
  if (file.extension() == ".npy") {
    const std::string header = with_rows(read_at(table.file, 0, kHeaderBytes), rows);
    table.file.seekp(0) << header;
  }
  table.file.seekp(0, std::ios::end).flush();
}

void Recorder::begin(const fs::path& file, const fs::path& place) {
  std::fstream stream(place, std::ios::in | std::ios::out | std::ios::binary | std::ios::trunc);
  if (!stream) {
    throw FileError(file.string(), ": cannot write: ", std::generic_category().message(errno));
  }
  tables_[name_of(file)] = {file, std::move(stream)};
}

void Recorder::append(const fs::path& file, const Tensor& given, const std::string& header) {
  const Tensor rows =
      given.to(at::kCPU, given.is_floating_point() ? at::kFloat : at::kLong).contiguous();
  Table& table = tables_.at(name_of(file));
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

Description Recorder::save() {
  auto all = Description::object();
  for (auto& [name, table] : tables_) {
    const int64_t bytes = table.file.tellp();
    const uint32_t records = records_checksum(table.file, table.path, bytes);
    table.file.seekp(0, std::ios::end);
    flush_to_disk(table.path);
    append_entry(all, name, Description{table.rows, bytes, records});
  }
  return all;
}

}  // namespace snn
