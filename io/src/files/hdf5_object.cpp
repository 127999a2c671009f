#include "files/hdf5_object.h"

#ifdef SNN_WITH_HDF5

#include <hdf5.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "files/array.h"
#include "files/files.h"
#include "files/hdf5_file.h"
#include "files/hdf5_filters.h"

namespace snn {
namespace {

constexpr int64_t kMaxChunkBytes = int64_t{1} << 30;

// "Converts" stored lists of variable length to opaque bytes, which are their heap references.
herr_t keep_references(hid_t stored, hid_t opaque, H5T_cdata_t* step, size_t /*count*/,
                       size_t /*stride*/, size_t /*background_stride*/, void* /*buffer*/,
                       void* /*background*/, hid_t /*transfer*/) {
  return step->command != H5T_CONV_CONV || H5Tget_size(stored) == H5Tget_size(opaque) ? 0 : -1;
}

// libhdf5 tells a filter nothing of the chunk that it is to unpack, and trusts it to fill it.
struct PendingRead {
  size_t chunk_bytes = 0;
  int filling_filter = 0;  // the one that gives the elements themselves
} pending_read;

template <size_t kIndex>
size_t run_filter(unsigned /*flags*/, size_t /*value_count*/, const unsigned* /*values*/,
                  size_t size, size_t* capacity, void** buffer) {
  const Hdf5Filter& filter = hdf5_filters()[kIndex];
  try {
    const std::string plain = filter.decompress(
        Bytes(std::string(static_cast<const char*>(*buffer), size)), pending_read.chunk_bytes);
    if (filter.id == pending_read.filling_filter && plain.size() < pending_read.chunk_bytes)
      return 0;
    void* room = plain.empty() ? nullptr : H5resize_memory(*buffer, plain.size());
    if (room == nullptr) return 0;
    *buffer = std::memcpy(room, plain.data(), plain.size());
    return *capacity = plain.size();
  } catch (const std::exception&) {
    return 0;  // which libhdf5 reports as a failure
  }
}

void register_filters() {
  constexpr std::array kRunners = {run_filter<0>, run_filter<1>, run_filter<2>, run_filter<3>,
                                   run_filter<4>};
  H5PLset_loading_state(0);
  for (size_t i = 0; i < hdf5_filters().size(); ++i) {
    const H5Z_class2_t filter{H5Z_CLASS_T_VERS, hdf5_filters()[i].id, 0, 1, "snn", nullptr,
                              nullptr,          kRunners.at(i)};
    H5Zregister(&filter);
  }
}

// The filters of a data set with their names, in the order in which they were applied.
std::vector<std::pair<int, std::string>> filters_of(hid_t storage) {
  std::vector<std::pair<int, std::string>> filters;
  for (int i = 0; i < H5Pget_nfilters(storage); ++i) {
    std::array<char, 40> name{};
    const int id =
        H5Pget_filter2(storage, i, nullptr, nullptr, nullptr, name.size(), name.data(), nullptr);
    filters.emplace_back(id, name.data());
  }
  return filters;
}

// A string of a fixed width ends at a zero, or is padded with blanks.
std::string unpadded(std::string_view text, hid_t type) {
  text = text.substr(0, text.find('\0'));
  if (H5Tget_strpad(type) == H5T_STR_SPACEPAD)
    text = text.substr(0, text.find_last_not_of(' ') + 1);
  return std::string(text);
}

}  // namespace

// With the default driver, libhdf5 would share a file that the parent process has open, through a
// descriptor that the sandbox has closed. The logging driver is its twin, and here logs nothing.
Hdf5Object::Hdf5Object(const std::filesystem::path& file) : Hdf5Calls("cannot read HDF5") {
  register_filters();
  const Hdf5Handle access = own(H5Pcreate(H5P_FILE_ACCESS));
  check(H5Pset_fapl_log(*access, nullptr, 0, 0));
  handle_ = own(H5Fopen(file.c_str(), H5F_ACC_RDONLY, *access));
  const Hdf5Handle layout = own(H5Fget_create_plist(*handle_));
  hsize_t start = 0;
  size_t address_width = 0, length_width = 0;
  check(H5Pget_userblock(*layout, &start));
  check(H5Pget_sizes(*layout, &address_width, &length_width));
  const Bytes bytes = FileStore().open(file);
  heap_ = std::make_shared<Hdf5Heap>(bytes.slice(start, bytes.size() - start), address_width,
                                     length_width);
  file_size_ = static_cast<int64_t>(bytes.size());
}

Hdf5Object::Hdf5Object(const Hdf5Object& root, const std::string& path)
    : Hdf5Calls("cannot read HDF5 at " + path),
      heap_(root.heap_),
      file_size_(root.file_size_),
      path_(path) {
  const Hdf5Handle access = inside_file();
  H5L_info_t link;
  check(H5Lget_info(*root.handle_, path.c_str(), &link, *access));
  if (link.type != H5L_TYPE_HARD && link.type != H5L_TYPE_SOFT) {
    throw FileError(path, " is a link to another file, which is not followed");
  }
  handle_ = own(H5Oopen(*root.handle_, path.c_str(), *access));
  if (is_group()) return;
  const Hdf5Handle storage = own(H5Dget_create_plist(*handle_));
  if (H5Pget_external_count(*storage) != 0 || H5Pget_layout(*storage) == H5D_VIRTUAL) {
    throw FileError(path, " is stored in other files, which are not opened");
  }
  if (H5Pget_layout(*storage) != H5D_CHUNKED) return;
  const size_t element_size = std::max<size_t>(1, H5Tget_size(*own(H5Dget_type(*handle_))));
  const size_t elements = count_elements(chunk_shape());
  if (elements > kMaxChunkBytes / element_size) {
    throw FileError(path, " has chunks past the limit of 1 GB; save it with smaller ones");
  }
  // A chunk that the cache cannot hold would be unpacked again for each read.
  const size_t cache = std::max(elements * element_size, size_t{8} << 20);
  check(H5Pset_chunk_cache(*access, H5D_CHUNK_CACHE_NSLOTS_DEFAULT, cache, 0));
  handle_.reset();
  handle_ = own(H5Dopen2(*root.handle_, path.c_str(), *access));
}

// Access that follows no link into another file.
Hdf5Handle Hdf5Object::inside_file() const {
  Hdf5Handle access = own(H5Pcreate(H5P_DATASET_ACCESS));
  check(H5Pset_elink_cb(
      *access, [](auto...) -> herr_t { return -1; }, nullptr));
  return access;
}

bool Hdf5Object::has(const std::string& name) const {
  return H5Lexists(*handle_, name.c_str(), *inside_file()) > 0;
}

bool Hdf5Object::is_link(const std::string& name) const {
  H5L_info_t link;
  check(H5Lget_info(*handle_, name.c_str(), &link, *inside_file()));
  return link.type != H5L_TYPE_HARD;
}

std::vector<std::string> Hdf5Object::names() const {
  std::vector<std::string> found;
  if (H5Iget_type(*handle_) == H5I_DATATYPE) return found;
  const auto add = [](hid_t, const char* name, const H5L_info_t*, void* list) -> herr_t {
    static_cast<std::vector<std::string>*>(list)->emplace_back(name);
    return 0;
  };
  check(H5Literate(*handle_, H5_INDEX_NAME, H5_ITER_INC, nullptr, add, &found));
  return found;
}

std::string Hdf5Object::attribute(const std::string& name) const {
  if (H5Aexists(*handle_, name.c_str()) <= 0) return {};
  const Hdf5Handle attribute = own(H5Aopen(*handle_, name.c_str(), H5P_DEFAULT));
  const Hdf5Handle type = own(H5Aget_type(*attribute));
  if (H5Tget_class(*type) != H5T_STRING ||
      H5Sget_simple_extent_npoints(*own(H5Aget_space(*attribute))) != 1) {
    return {};
  }
  const bool in_heap = H5Tis_variable_str(*type) > 0;
  const Hdf5Handle read_as = in_heap ? reference_type() : type;
  if (std::cmp_greater(H5Tget_size(*read_as), file_size_)) throw FileError(name, " is damaged");
  std::string stored(H5Tget_size(*read_as), '\0');
  check(H5Aread(*attribute, *read_as, stored.data()));
  return in_heap ? std::string(heap_->list(Bytes(stored), 1)) : unpadded(stored, *type);
}

// What h5py calls Empty has no axes, like a scalar, but no element either.
std::vector<int64_t> Hdf5Object::shape() const {
  const Hdf5Handle space = own(H5Dget_space(*handle_));
  if (H5Sget_simple_extent_type(*space) == H5S_NULL) return {0};
  std::array<hsize_t, H5S_MAX_RANK> sizes{};
  const int rank = H5Sget_simple_extent_dims(*space, sizes.data(), nullptr);
  check(rank);
  return {sizes.begin(), sizes.begin() + rank};
}

std::vector<int64_t> Hdf5Object::chunk_shape() const {
  const Hdf5Handle storage = own(H5Dget_create_plist(*handle_));
  if (H5Pget_layout(*storage) != H5D_CHUNKED) return {};
  std::array<hsize_t, H5S_MAX_RANK> sizes{};
  const int rank = H5Pget_chunk(*storage, H5S_MAX_RANK, sizes.data());
  check(rank);
  return {sizes.begin(), sizes.begin() + std::min(rank, H5S_MAX_RANK)};
}

std::vector<std::string> Hdf5Object::fields() const {
  const Hdf5Handle type = own(H5Dget_type(*handle_));
  std::vector<std::string> found;
  for (int i = 0; H5Tget_class(*type) == H5T_COMPOUND && i < H5Tget_nmembers(*type); ++i) {
    const std::shared_ptr<char> name(H5Tget_member_name(*type, i), H5free_memory);
    found.emplace_back(name ? name.get() : "");
  }
  return found;
}

// libhdf5 copies compact data from the header unchecked, and spends kilobytes on each chunk of a
// read, whether or not it was ever written.
void Hdf5Object::expect_sound_layout(int64_t rows, size_t element_size) const {
  auto sizes = shape();
  const Hdf5Handle storage = own(H5Dget_create_plist(*handle_));
  const H5D_layout_t layout = H5Pget_layout(*storage);
  if (layout == H5D_COMPACT &&
      std::cmp_less(H5Dget_storage_size(*handle_) / element_size, count_elements(sizes))) {
    throw FileError(path_, " declares more elements than the file holds");
  }
  const auto chunk = chunk_shape();
  if (chunk.size() != (layout == H5D_CHUNKED ? sizes.size() : 0)) {
    throw FileError(path_, " has damaged chunks");
  }
  if (chunk.empty()) return;
  sizes[0] = rows;
  for (size_t axis = 0; axis < sizes.size(); ++axis) {
    sizes[axis] = (sizes[axis] - 1) / std::max<int64_t>(1, chunk[axis]) + 1;
  }
  if (count_elements(sizes) > file_size_) {
    throw FileError(path_, " declares more chunks than the file holds");
  }
}

void Hdf5Object::expect_filters() const {
  for (const auto& [id, name] : filters_of(*own(H5Dget_create_plist(*handle_)))) {
    if (H5Zfilter_avail(id) > 0) continue;
    throw FileError(path_, " is compressed with filter ", id, " (", name.substr(0, name.find(';')),
                    "), which this build lacks; ", cure_for_filter(id));
  }
}

// Rows as `type`, of a data set that stores each element in `element_size` bytes.
void Hdf5Object::read(int64_t type, size_t element_size, int64_t first, int64_t count,
                      void* into) const {
  const auto sizes = shape();
  expect_sound_layout(count, element_size);
  expect_filters();
  pending_read = {count_elements(chunk_shape()) * element_size};
  for (const auto& filter : filters_of(*own(H5Dget_create_plist(*handle_)))) {
    if (filter.first != H5Z_FILTER_SHUFFLE && pending_read.filling_filter == 0) {
      pending_read.filling_filter = filter.first;
    }
  }
  // Each read clears buffers for its conversion, by default of a megabyte.
  const Hdf5Handle transfer = own(H5Pcreate(H5P_DATASET_XFER));
  check(H5Pset_buffer(*transfer, std::max(element_size, size_t{1} << 15), nullptr, nullptr));
  if (sizes.empty()) return check(H5Dread(*handle_, type, H5S_ALL, H5S_ALL, *transfer, into));
  if (first < 0 || count > sizes[0] - first) {
    throw FileError(path_, " has ", sizes[0], " rows, but needs ", first + count);
  }
  std::vector<hsize_t> start(sizes.size()), extent(sizes.begin(), sizes.end());
  start[0] = first;
  extent[0] = count;
  const Hdf5Handle from = own(H5Dget_space(*handle_));
  const Hdf5Handle to =
      own(H5Screate_simple(static_cast<int>(extent.size()), extent.data(), nullptr));
  check(H5Sselect_hyperslab(*from, H5S_SELECT_SET, start.data(), nullptr, extent.data(), nullptr));
  check(H5Dread(*handle_, type, *to, *from, *transfer, into));
}

// Chunks that were never written read as zeros, so a tiny file can declare any size.
void Hdf5Object::expect_stored(int64_t size) const {
  if (size > Hdf5Node::kUnchecked &&
      std::cmp_greater(size / Hdf5Node::kMaxPerByte, H5Dget_storage_size(*handle_))) {
    throw FileError(path_, " declares ", size, " elements, but the file does not hold them");
  }
}

// The type that reads a list of variable length as its reference into the heap.
Hdf5Handle Hdf5Object::reference_type() const {
  Hdf5Handle opaque = own(H5Tcreate(H5T_OPAQUE, heap_->reference_size()));
  static const herr_t registered =
      H5Tregister(H5T_PERS_SOFT, "references", *own(H5Tvlen_create(H5T_NATIVE_DOUBLE)), *opaque,
                  keep_references);
  check(registered);
  return opaque;
}

// Of `rows` rows from `first`, which hold `count` lists in all.
std::vector<std::string_view> Hdf5Object::lists(int64_t first, int64_t rows, size_t count,
                                                size_t element_size) const {
  const size_t width = heap_->reference_size();
  std::string stored(count * width, '\0');
  read(*reference_type(), width, first, rows, stored.data());
  const Bytes references(std::move(stored));
  return naming(path_, [&] {
    std::vector<std::string_view> found;
    int64_t room = file_size_;
    for (size_t i = 0; i < count; ++i) {
      found.push_back(heap_->list(references.slice(i * width, width), element_size));
      room -= std::ssize(found.back());
      if (room < 0) throw FileError("its lists are larger than the file");
    }
    return found;
  });
}

// libhdf5 converts a number by the bit positions that its type declares, wherever they lie.
void Hdf5Object::expect_number(int64_t type) const {
  const H5T_class_t kind = H5Tget_class(type);
  if (kind == H5T_ENUM) return expect_number(*own(H5Tget_super(type)));
  if (kind != H5T_INTEGER && kind != H5T_FLOAT) throw FileError(path_, " must hold numbers");
  size_t sign = 0, exponent = 0, exponent_bits = 0, mantissa = 0, mantissa_bits = 0;
  if (kind == H5T_FLOAT) {
    check(H5Tget_fields(type, &sign, &exponent, &exponent_bits, &mantissa, &mantissa_bits));
  }
  const size_t bits = 8 * H5Tget_size(type), precision = H5Tget_precision(type);
  const size_t used = std::max({H5Tget_offset(type) + precision, sign + 1, exponent + exponent_bits,
                                mantissa + mantissa_bits});
  if (bits > 128 || used > bits || precision == 0 || exponent_bits > 32) {
    throw FileError(path_, " has a damaged type of number");
  }
}

std::vector<double> Hdf5Object::rows(int64_t first, int64_t count, const std::string& field) const {
  auto sizes = shape();
  if (!sizes.empty()) sizes[0] = count;
  const int64_t size = count_elements(sizes);
  if (size > Hdf5Node::kMaxElements)
    throw FileError(path_, " has more than ", Hdf5Node::kMaxElements, " elements");
  expect_stored(size);
  if (size == 0) return {};
  const Hdf5Handle type = own(H5Dget_type(*handle_));
  Hdf5Handle wanted = own(H5Tcopy(H5T_NATIVE_DOUBLE));
  if (field.empty()) {
    expect_number(*type);
  } else {
    const int member = H5Tget_member_index(*type, field.c_str());
    check(member);
    const Hdf5Handle number = own(H5Tget_member_type(*type, member));
    expect_number(*number);
    if (H5Tget_member_offset(*type, member) + H5Tget_size(*number) > H5Tget_size(*type)) {
      throw FileError(path_, " has a damaged type of record");
    }
    wanted = own(H5Tcreate(H5T_COMPOUND, sizeof(double)));
    check(H5Tinsert(*wanted, field.c_str(), 0, H5T_NATIVE_DOUBLE));
  }
  std::vector<double> values(size);
  read(*wanted, H5Tget_size(*type), first, count, values.data());
  return values;
}

std::vector<double> Hdf5Object::ragged_row(int64_t row) const {
  const Hdf5Handle type = own(H5Dget_type(*handle_));
  if (shape().size() != 1 || H5Tget_class(*type) != H5T_VLEN) {
    throw FileError(path_, " must be a list of lists");
  }
  const Hdf5Handle element = own(H5Tget_super(*type));
  expect_number(*element);
  const size_t width = H5Tget_size(*element);
  const std::string_view list = lists(row, 1, 1, width)[0];
  const size_t count = list.size() / width;
  if (count == 0) return {};
  if (count > Hdf5Node::kMaxElements)
    throw FileError(path_, " has more than ", Hdf5Node::kMaxElements, " elements");
  std::vector<double> values(std::max(count, list.size() / sizeof(double) + 1));
  std::memcpy(values.data(), list.data(), list.size());
  check(H5Tconvert(*element, H5T_NATIVE_DOUBLE, count, values.data(), nullptr, H5P_DEFAULT));
  values.resize(count);
  return values;
}

bool Hdf5Object::is_group() const { return H5Iget_type(*handle_) != H5I_DATASET; }

bool Hdf5Object::is_text() const {
  return !is_group() && H5Tget_class(*own(H5Dget_type(*handle_))) == H5T_STRING;
}

std::vector<std::string> Hdf5Object::texts() const {
  constexpr size_t kMaxTexts = 1 << 20, kMaxWidth = 1 << 10;
  const auto count = static_cast<size_t>(count_elements(shape()));
  if (count == 0) return {};
  if (!is_text()) throw FileError(path_, " must be text");
  const Hdf5Handle type = own(H5Dget_type(*handle_));
  const size_t width = H5Tget_size(*type);
  if (count > kMaxTexts || width > kMaxWidth) throw FileError(path_, " holds too much text");
  expect_stored(static_cast<int64_t>(count * width));
  std::vector<std::string> found;
  const int64_t rows = shape().empty() ? 1 : shape()[0];
  if (H5Tis_variable_str(*type) > 0) {
    for (const auto text : lists(0, rows, count, 1)) found.emplace_back(text);
    return found;
  }
  std::string block(count * width, '\0');
  read(*type, width, 0, rows, block.data());
  for (size_t i = 0; i < count; ++i) found.push_back(unpadded({&block[i * width], width}, *type));
  return found;
}

}  // namespace snn

#endif
