// The ZIP format, as in PKWARE's APPNOTE: entries, then a directory of them, then an end record.
#include "files/zip.h"

#include <libdeflate.h>

#include <algorithm>
#include <memory>
#include <unordered_map>

#include "files/byte_reader.h"

namespace snn {
namespace {

constexpr std::string_view kLocal = "PK\3\4", kCentral = "PK\1\2", kEnd = "PK\5\6",
                           kEnd64 = "PK\6\6", kLocator64 = "PK\6\7", kDescriptor = "PK\7\10";
constexpr uint32_t kSee64 = 0xFFFFFFFF;  // the true value is in a ZIP64 field
constexpr uint16_t kStored = 0, kDeflated = 8, kField64 = 1, kVersion64 = 45;
constexpr uint64_t kMaxEntries = 1 << 20;
constexpr uint64_t kMaxInflated = uint64_t{16} << 30;
constexpr uint64_t kMaxDeflateRatio = 1032;  // no deflate stream expands more

struct ZipEntry {
  std::string name;
  uint16_t method;
  uint32_t crc;
  uint64_t packed_size, size, offset;
};

void expect(ByteReader& in, std::string_view signature, const char* record) {
  if (in.text(4) != signature) throw FileError("damaged zip archive: bad ", record);
}

/// Moves to the directory and returns the number of its entries.
uint64_t seek_directory(const Bytes& file, ByteReader& in) {
  const size_t tail = file.size() - std::min<size_t>(file.size(), 0xFFFF + 22);
  const size_t found = file.view().substr(tail).rfind(kEnd);
  if (found == std::string_view::npos || tail + found + 22 > file.size()) {
    throw FileError("truncated: the zip archive has no end record; copy or save the file again");
  }
  const size_t end = tail + found;
  // Offsets count from the start of the archive, which is then not the start of the file.
  const auto expect_at = [&](uint64_t stated, uint64_t actual) {
    if (stated == actual) return;
    if (stated > actual || file.view().substr(actual - stated, 4) != kLocal) {
      throw FileError("damaged zip archive: its directory is not where it should be");
    }
    throw FileError(
        "it holds several archives, one after another; save each to a file of its own, ",
        "or merge the folder of a distributed checkpoint with 'python -m ",
        "torch.distributed.checkpoint.format_utils dcp_to_torch FOLDER OUT.pt'");
  };
  if (end >= 20 + 56 && file.view().substr(end - 20, 4) == kLocator64) {
    const uint64_t record = end - 20 - 56;
    in.seek(end - 12);
    expect_at(in.le<uint64_t>(), record);
    in.seek(record);
    expect(in, kEnd64, "ZIP64 end record");
    in.skip(28);
    const auto count = in.le<uint64_t>();
    in.skip(8);
    in.seek(in.le<uint64_t>());
    return count;
  }
  in.seek(end + 10);
  const auto count = in.le<uint16_t>();
  const uint64_t size = in.le<uint32_t>();
  const uint64_t start = in.le<uint32_t>();
  expect_at(start + size, end);
  in.seek(start);
  return count;
}

ZipEntry read_entry(ByteReader& in) {
  ZipEntry entry;
  expect(in, kCentral, "directory entry");
  in.skip(4);
  if ((in.le<uint16_t>() & 1) != 0) throw FileError("the zip archive is encrypted or damaged");
  entry.method = in.le<uint16_t>();
  in.skip(4);
  entry.crc = in.le<uint32_t>();
  entry.packed_size = in.le<uint32_t>();
  entry.size = in.le<uint32_t>();
  const auto name_size = in.le<uint16_t>();
  const auto extra_size = in.le<uint16_t>();
  const auto comment_size = in.le<uint16_t>();
  in.skip(8);
  entry.offset = in.le<uint32_t>();
  entry.name = in.text(name_size);
  for (ByteReader extra(in.take(extra_size)); extra.remaining() >= 4;) {
    const auto id = extra.le<uint16_t>();
    ByteReader field(extra.take(extra.le<uint16_t>()));
    for (uint64_t* value : {&entry.size, &entry.packed_size, &entry.offset}) {
      if (id == kField64 && *value == kSee64) *value = field.le<uint64_t>();
    }
  }
  in.skip(comment_size);
  return entry;
}

Bytes inflate_entry(const Bytes& packed, uint64_t size) {
  if (size / kMaxDeflateRatio > packed.size()) throw FileError("damaged: impossible size");
  const std::unique_ptr<libdeflate_decompressor, decltype(&libdeflate_free_decompressor)> inflater(
      libdeflate_alloc_decompressor(), libdeflate_free_decompressor);
  // Left uninitialised, so that a false size costs no memory.
  const std::shared_ptr<uint8_t> content(new uint8_t[size], std::default_delete<uint8_t[]>());
  if (libdeflate_deflate_decompress(inflater.get(), packed.data(), packed.size(), content.get(),
                                    size, nullptr) != LIBDEFLATE_SUCCESS) {
    throw FileError("damaged: the compressed data is invalid");
  }
  return {content, size};
}

Bytes read_content(const Bytes& file, const ZipEntry& entry) {
  ByteReader in(file);
  in.seek(entry.offset);
  expect(in, kLocal, "entry header");
  in.skip(22);
  const auto name_size = in.le<uint16_t>();
  const auto extra_size = in.le<uint16_t>();
  if (in.text(name_size) != entry.name) throw FileError("damaged: its two names differ");
  in.skip(extra_size);
  Bytes packed = in.take(entry.packed_size);
  if (entry.method == kStored) return packed;
  if (entry.method == kDeflated) return inflate_entry(packed, entry.size);
  throw FileError("unsupported compression method ", entry.method, "; expected none or deflate");
}

template <class... Fields>
std::string zip_record(std::string_view signature, Fields... fields) {
  std::string bytes(signature);
  (append_le(bytes, fields), ...);
  return bytes;
}

}  // namespace

bool is_zip(const Bytes& file) {
  return file.view().starts_with(kLocal) || file.view().starts_with(kEnd);
}

ZipEntries read_zip(const Bytes& file) {
  ByteReader in(file);
  const uint64_t count = seek_directory(file, in);
  if (count > kMaxEntries) {
    throw FileError("the zip archive lists ", count, " entries; the limit is ", kMaxEntries);
  }
  std::vector<ZipEntry> entries;
  uint64_t packed = 0;
  uint64_t inflated = 0;
  while (entries.size() < count) {
    const ZipEntry& entry = entries.emplace_back(read_entry(in));
    if (entry.packed_size > file.size() - packed) {
      throw FileError("damaged zip archive: its entries are larger than the file");
    }
    packed += entry.packed_size;
    if (entry.method == kStored) continue;
    if (entry.size > kMaxInflated - inflated) {
      throw FileError("the compressed entries are past the limit of 16 GiB unpacked");
    }
    inflated += entry.size;
  }
  // torch.serialization.set_crc32_options(False) leaves every checksum zero.
  const bool checked = std::ranges::any_of(entries, [](const ZipEntry& e) { return e.crc != 0; });
  ZipEntries contents;
  std::unordered_map<std::string_view, size_t> places;
  for (const ZipEntry& entry : entries) {
    // Archivers add entries for folders, and macOS adds its own notes on each file.
    if (entry.name.ends_with('/') || entry.name.starts_with("__MACOSX/")) continue;
    naming("entry '" + entry.name + "'", [&] {
      Bytes content = read_content(file, entry);
      if (checked && libdeflate_crc32(0, content.data(), content.size()) != entry.crc) {
        throw FileError("checksum mismatch; the file is damaged");
      }
      const auto [place, is_new] = places.emplace(entry.name, contents.size());
      if (is_new) contents.emplace_back(entry.name, Bytes());
      contents[place->second].second = std::move(content);
    });
  }
  return contents;
}

void ZipWriter::add(const std::string& name, const std::function<void(const Consumer&)>& produce) {
  // A UTF-8 name, sizes after the data, and a fixed date so that equal content gives equal files.
  const auto common =
      zip_record("", kVersion64, uint16_t{0x0808}, kStored, uint16_t{0}, uint16_t{33});
  const auto name_size = static_cast<uint16_t>(name.size());
  const uint64_t offset = position_;
  std::string extra = zip_record("", kField64, uint16_t{16}, uint64_t{0}, uint64_t{0});
  const auto padding = static_cast<uint16_t>(-(offset + 30 + name.size() + extra.size() + 4) % 64);
  extra += zip_record("FB", padding) + std::string(padding, 'Z');
  put(std::string(kLocal) + common +
      zip_record("", uint32_t{0}, kSee64, kSee64, name_size, static_cast<uint16_t>(extra.size())) +
      name + extra);

  uint32_t crc = 0;
  uint64_t size = 0;
  produce([&](std::string_view piece) {
    if (piece.empty()) return;
    crc = libdeflate_crc32(crc, piece.data(), piece.size());
    size += piece.size();
    put(piece);
  });
  put(zip_record(kDescriptor, crc, size, size));

  directory_ += zip_record(kCentral, kVersion64) + common +
                zip_record("", crc, kSee64, kSee64, name_size, uint16_t{28}, uint16_t{0},
                           uint64_t{0}, kSee64) +
                name + zip_record("", kField64, uint16_t{24}, size, size, offset);
  ++entries_;
}

void ZipWriter::add(const std::string& name, std::string_view content) {
  add(name, [&](const Consumer& consume) { consume(content); });
}

void ZipWriter::finish() {
  const uint64_t start = position_;
  put(directory_);
  const uint64_t end = position_;
  put(zip_record(kEnd64, uint64_t{44}, kVersion64, kVersion64, uint64_t{0}, entries_, entries_,
                 end - start, start));
  put(zip_record(kLocator64, uint32_t{0}, end, uint32_t{1}));
  put(zip_record(kEnd, uint32_t{0}, kSee64, kSee64, kSee64, uint16_t{0}));
}

void ZipWriter::put(std::string_view bytes) {
  out_->write(bytes);
  position_ += bytes.size();
}

}  // namespace snn
