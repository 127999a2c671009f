#include "files/hdf5_file.h"

#ifdef SNN_WITH_HDF5
#include <hdf5.h>
#endif

#include <algorithm>
#include <array>
#include <cstring>
#include <map>
#include <mutex>
#include <utility>

#include "files/array.h"
#include "files/files.h"

namespace snn {

bool is_hdf5(const Bytes& file) { return file.view().starts_with("\x89HDF\r\n\x1A\n"); }

std::vector<double> Hdf5Node::numbers() const {
  const auto sizes = shape();
  return rows(0, sizes.empty() ? 1 : sizes[0]);
}

#ifdef SNN_WITH_HDF5

namespace {

// libhdf5 may be built without thread safety, and error printing must be turned off in each thread.
std::unique_lock<std::recursive_mutex> enter_hdf5() {
  static std::recursive_mutex mutex;
  std::unique_lock lock(mutex);
  H5Eset_auto2(H5E_DEFAULT, nullptr, nullptr);
  return lock;
}

// "Converts" stored lists of variable length to opaque bytes, which are their heap references.
herr_t keep_references(hid_t stored, hid_t opaque, H5T_cdata_t* step, size_t /*count*/,
                       size_t /*stride*/, size_t /*background_stride*/, void* /*buffer*/,
                       void* /*background*/, hid_t /*transfer*/) {
  return step->command != H5T_CONV_CONV || H5Tget_size(stored) == H5Tget_size(opaque) ? 0 : -1;
}

}  // namespace

void Hdf5Node::check(int64_t status) const {
  if (status >= 0) return;
  std::string cause;
  const auto innermost = [](unsigned /*depth*/, const H5E_error2_t* error, void* text) -> herr_t {
    if (error->desc) *static_cast<std::string*>(text) = error->desc;
    return 0;
  };
  H5Ewalk2(H5E_DEFAULT, H5E_WALK_DOWNWARD, innermost, &cause);
  throw FileError("cannot read HDF5", path_.empty() ? "" : " at ", path_, ": ", cause);
}

Hdf5Node::Handle Hdf5Node::own(int64_t id) const {
  check(id);
  return {new int64_t(id), [](const int64_t* held) {
            const auto lock = enter_hdf5();
            H5Idec_ref(*held);
            delete held;
          }};
}

Hdf5Node::Hdf5Node(const std::filesystem::path& file) {
  const auto lock = enter_hdf5();
  H5PLset_loading_state(0);  // a file must not make us load a filter's code
  handle_ = own(H5Fopen(file.c_str(), H5F_ACC_RDONLY, H5P_DEFAULT));
  const Handle layout = own(H5Fget_create_plist(*handle_));
  hsize_t start = 0;
  size_t address_width = 0, length_width = 0;
  check(H5Pget_userblock(*layout, &start));
  check(H5Pget_sizes(*layout, &address_width, &length_width));
  const Bytes bytes = FileStore().open(file);
  heap_ = std::make_shared<Hdf5Heap>(bytes.slice(start, bytes.size() - start), address_width,
                                     length_width);
}

bool Hdf5Node::has(const std::string& name) const {
  const auto lock = enter_hdf5();
  return H5Lexists(*handle_, name.c_str(), H5P_DEFAULT) > 0;
}

Hdf5Node Hdf5Node::operator[](const std::string& name) const {
  const auto lock = enter_hdf5();
  const std::string path = path_ + "/" + name;
  if (!has(name)) throw FileError("there is no ", path, suggest(name, names()));
  H5L_info_t link;
  check(H5Lget_info(*handle_, name.c_str(), &link, H5P_DEFAULT));
  if (link.type != H5L_TYPE_HARD) throw FileError(path, " is a link, which is not followed");
  Handle member = own(H5Oopen(*handle_, name.c_str(), H5P_DEFAULT));
  if (H5Iget_type(*member) == H5I_DATASET) {
    const Handle storage = own(H5Dget_create_plist(*member));
    if (H5Pget_external_count(*storage) != 0 || H5Pget_layout(*storage) == H5D_VIRTUAL) {
      throw FileError(path, " is stored in other files, which are not opened");
    }
  }
  return {std::move(member), heap_, path};
}

std::vector<std::string> Hdf5Node::names() const {
  const auto lock = enter_hdf5();
  std::vector<std::string> found;
  const auto add = [](hid_t, const char* name, const H5L_info_t*, void* list) -> herr_t {
    static_cast<std::vector<std::string>*>(list)->emplace_back(name);
    return 0;
  };
  check(H5Literate(*handle_, H5_INDEX_NAME, H5_ITER_INC, nullptr, add, &found));
  return found;
}

std::vector<int64_t> Hdf5Node::shape() const {
  const auto lock = enter_hdf5();
  std::array<hsize_t, H5S_MAX_RANK> sizes{};
  const int rank = H5Sget_simple_extent_dims(*own(H5Dget_space(*handle_)), sizes.data(), nullptr);
  check(rank);
  return {sizes.begin(), sizes.begin() + rank};
}

// libhdf5 copies compact data from the header unchecked, and spends kilobytes on each chunk of a
// read, whether or not it was ever written.
void Hdf5Node::expect_sound_layout(int64_t rows, size_t element_size) const {
  auto sizes = shape();
  const Handle storage = own(H5Dget_create_plist(*handle_));
  const H5D_layout_t layout = H5Pget_layout(*storage);
  if (layout == H5D_COMPACT &&
      std::cmp_less(H5Dget_storage_size(*handle_) / element_size, count_elements(sizes))) {
    throw FileError(path_, " declares more elements than the file holds");
  }
  if (layout != H5D_CHUNKED || sizes.empty()) return;
  std::array<hsize_t, H5S_MAX_RANK> chunk{};
  check(H5Pget_chunk(*storage, H5S_MAX_RANK, chunk.data()));
  sizes[0] = rows;
  for (size_t axis = 0; axis < sizes.size(); ++axis) {
    sizes[axis] = (sizes[axis] - 1) / std::max<int64_t>(1, static_cast<int64_t>(chunk[axis])) + 1;
  }
  if (count_elements(sizes) > file_size()) {
    throw FileError(path_, " declares more chunks than the file holds");
  }
}

void Hdf5Node::read(int64_t type, int64_t first, int64_t count, void* into) const {
  const auto sizes = shape();
  if (sizes.empty()) return check(H5Dread(*handle_, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, into));
  if (first < 0 || count > sizes[0] - first) {
    throw FileError(path_, " has ", sizes[0], " rows, but needs ", first + count);
  }
  std::vector<hsize_t> start(sizes.size()), extent(sizes.begin(), sizes.end());
  start[0] = first;
  extent[0] = count;
  const Handle from = own(H5Dget_space(*handle_));
  const Handle to = own(H5Screate_simple(static_cast<int>(extent.size()), extent.data(), nullptr));
  check(H5Sselect_hyperslab(*from, H5S_SELECT_SET, start.data(), nullptr, extent.data(), nullptr));
  check(H5Dread(*handle_, type, *to, *from, H5P_DEFAULT, into));
}

int64_t Hdf5Node::file_size() const {
  const auto lock = enter_hdf5();
  hsize_t size = 0;
  check(H5Fget_filesize(*own(H5Iget_file_id(*handle_)), &size));
  return static_cast<int64_t>(size);
}

// Chunks that were never written read as zeros, so a tiny file can declare any size.
void Hdf5Node::expect_stored(int64_t size) const {
  if (size > kUnchecked && std::cmp_greater(size / kMaxPerByte, H5Dget_storage_size(*handle_))) {
    throw FileError(path_, " declares ", size, " elements, but the file does not hold them");
  }
}

// Of `rows` rows from `first`, which hold `count` lists in all.
std::vector<std::string_view> Hdf5Node::lists(int64_t first, int64_t rows, size_t count,
                                              size_t element_size) const {
  const size_t width = heap_->reference_size();
  const Handle opaque = own(H5Tcreate(H5T_OPAQUE, width));
  static const herr_t registered =
      H5Tregister(H5T_PERS_SOFT, "references", *own(H5Tvlen_create(H5T_NATIVE_DOUBLE)), *opaque,
                  keep_references);
  check(registered);
  expect_sound_layout(rows, width);
  std::string stored(count * width, '\0');
  read(*opaque, first, rows, stored.data());
  const Bytes references(std::move(stored));
  return naming(path_, [&] {
    std::vector<std::string_view> found;
    int64_t room = file_size();
    for (size_t i = 0; i < count; ++i) {
      found.push_back(heap_->list(references.slice(i * width, width), element_size));
      room -= std::ssize(found.back());
      if (room < 0) throw FileError("its lists are larger than the file");
    }
    return found;
  });
}

// libhdf5 converts a number by the bit positions that its type declares, wherever they lie.
void Hdf5Node::expect_number(int64_t type) const {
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

std::vector<double> Hdf5Node::rows(int64_t first, int64_t count) const {
  const auto lock = enter_hdf5();
  auto sizes = shape();
  if (!sizes.empty()) sizes[0] = count;
  const int64_t size = count_elements(sizes);
  if (size > kMaxElements) throw FileError(path_, " has more than ", kMaxElements, " elements");
  expect_stored(size);
  if (size == 0) return {};
  const Handle type = own(H5Dget_type(*handle_));
  expect_number(*type);
  expect_sound_layout(count, H5Tget_size(*type));
  std::vector<double> values(size);
  read(H5T_NATIVE_DOUBLE, first, count, values.data());
  return values;
}

std::vector<double> Hdf5Node::ragged_row(int64_t row) const {
  const auto lock = enter_hdf5();
  const Handle type = own(H5Dget_type(*handle_));
  if (shape().size() != 1 || H5Tget_class(*type) != H5T_VLEN) {
    throw FileError(path_, " must be a list of lists");
  }
  const Handle element = own(H5Tget_super(*type));
  expect_number(*element);
  const size_t width = H5Tget_size(*element);
  const std::string_view list = lists(row, 1, 1, width)[0];
  const size_t count = list.size() / width;
  if (count == 0) return {};
  if (count > kMaxElements) throw FileError(path_, " has more than ", kMaxElements, " elements");
  std::vector<double> values(std::max(count, list.size() / sizeof(double) + 1));
  std::memcpy(values.data(), list.data(), list.size());
  check(H5Tconvert(*element, H5T_NATIVE_DOUBLE, count, values.data(), nullptr, H5P_DEFAULT));
  values.resize(count);
  return values;
}

bool Hdf5Node::is_group() const {
  const auto lock = enter_hdf5();
  return H5Iget_type(*handle_) != H5I_DATASET;
}

bool Hdf5Node::is_text() const {
  const auto lock = enter_hdf5();
  return !is_group() && H5Tget_class(*own(H5Dget_type(*handle_))) == H5T_STRING;
}

std::vector<std::string> Hdf5Node::texts() const {
  constexpr size_t kMaxTexts = 1 << 20, kMaxWidth = 1 << 10;
  const auto lock = enter_hdf5();
  const auto count = static_cast<size_t>(count_elements(shape()));
  if (count == 0) return {};
  if (!is_text()) throw FileError(path_, " must be text");
  const Handle type = own(H5Dget_type(*handle_));
  const size_t width = H5Tget_size(*type);
  if (count > kMaxTexts || width > kMaxWidth) throw FileError(path_, " holds too much text");
  expect_stored(static_cast<int64_t>(count * width));
  std::vector<std::string> found;
  const int64_t rows = shape().empty() ? 1 : shape()[0];
  if (H5Tis_variable_str(*type) > 0) {
    for (const auto text : lists(0, rows, count, 1)) found.emplace_back(text);
    return found;
  }
  expect_sound_layout(rows, width);
  std::string block(count * width, '\0');
  check(H5Dread(*handle_, *type, H5S_ALL, H5S_ALL, H5P_DEFAULT, block.data()));
  for (size_t i = 0; i < count; ++i) {
    found.emplace_back(&block[i * width], strnlen(&block[i * width], width));
  }
  return found;
}

/// Builds a file in memory, so that it can be written atomically like any other.
class Hdf5Writer {
 public:
  std::string format(const Value& tree) const {
    const auto access = io_.own(H5Pcreate(H5P_FILE_ACCESS));
    io_.check(H5Pset_fapl_core(*access, 1 << 20, false));
    const auto file = io_.own(H5Fcreate("in memory", H5F_ACC_TRUNC, H5P_DEFAULT, *access));
    for (const auto& [name, child] : tree.as<Value::Dict>()) add(*file, name, child);
    io_.check(H5Fflush(*file, H5F_SCOPE_GLOBAL));
    const ssize_t size = H5Fget_file_image(*file, nullptr, 0);
    io_.check(size);
    std::string image(static_cast<size_t>(size), '\0');
    io_.check(H5Fget_file_image(*file, image.data(), image.size()));
    return image;
  }

 private:
  void add(hid_t parent, const std::string& name, const Value& value) const {
    if (value.is<Value::Dict>()) {
      const auto group =
          io_.own(H5Gcreate2(parent, name.c_str(), H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
      for (const auto& [key, child] : value.as<Value::Dict>()) add(*group, key, child);
    } else if (value.is<int64_t>()) {
      put(parent, name, H5T_NATIVE_INT64, {}, &value.as<int64_t>());
    } else if (value.is<double>()) {
      put(parent, name, H5T_NATIVE_DOUBLE, {}, &value.as<double>());
    } else if (value.is<Array>()) {
      const Array array = value.as<Array>().contiguous();
      const std::map<std::string, hid_t> types = {{"float32", H5T_NATIVE_FLOAT},
                                                  {"float64", H5T_NATIVE_DOUBLE},
                                                  {"int64", H5T_NATIVE_INT64}};
      if (!types.contains(array.dtype)) throw FileError("cannot write ", array.dtype, " to HDF5");
      put(parent, name, types.at(array.dtype), {array.shape.begin(), array.shape.end()},
          array.bytes.data());
    } else {
      std::vector<hsize_t> sizes;
      std::vector<const char*> texts;
      gather(value, 0, sizes, texts);
      const auto type = io_.own(H5Tcopy(H5T_C_S1));
      io_.check(H5Tset_size(*type, H5T_VARIABLE));
      io_.check(H5Tset_cset(*type, H5T_CSET_UTF8));
      put(parent, name, *type, sizes, texts.data());
    }
  }

  static void gather(const Value& value, size_t axis, std::vector<hsize_t>& sizes,
                     std::vector<const char*>& texts) {
    if (!value.is<Value::List>()) return texts.push_back(value.as<std::string>().c_str());
    if (axis == sizes.size()) sizes.push_back(value.as<Value::List>().size());
    for (const Value& item : value.as<Value::List>()) gather(item, axis + 1, sizes, texts);
  }

  void put(hid_t parent, const std::string& name, hid_t type, const std::vector<hsize_t>& sizes,
           const void* data) const {
    const auto space =
        io_.own(H5Screate_simple(static_cast<int>(sizes.size()), sizes.data(), nullptr));
    const auto set = io_.own(
        H5Dcreate2(parent, name.c_str(), type, *space, H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
    io_.check(H5Dwrite(*set, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, data));
  }

  Hdf5Node io_;  // for its handles and errors
};

std::string format_hdf5(const Value& tree) {
  const auto lock = enter_hdf5();
  return Hdf5Writer().format(tree);
}

#else

std::string format_hdf5(const Value& /*tree*/) {
  throw FileError("this build has no HDF5; install its library (libhdf5-dev) and build again");
}
int64_t Hdf5Node::file_size() const { return 0; }
bool Hdf5Node::is_group() const { return false; }
bool Hdf5Node::is_text() const { return false; }
std::vector<std::string> Hdf5Node::texts() const { return {}; }

Hdf5Node::Hdf5Node(const std::filesystem::path& /*file*/) {
  throw FileError("this build has no HDF5; install its library (libhdf5-dev) and build again");
}
bool Hdf5Node::has(const std::string& /*name*/) const { return false; }
Hdf5Node Hdf5Node::operator[](const std::string& /*name*/) const { return *this; }
std::vector<std::string> Hdf5Node::names() const { return {}; }
std::vector<int64_t> Hdf5Node::shape() const { return {}; }
std::vector<double> Hdf5Node::rows(int64_t /*first*/, int64_t /*count*/) const { return {}; }
std::vector<double> Hdf5Node::ragged_row(int64_t /*row*/) const { return {}; }

#endif

}  // namespace snn
