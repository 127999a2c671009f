#include "formats/hdf5_file.h"

#ifdef SNN_WITH_HDF5
#include <hdf5.h>
#endif

#include <mutex>

#include "formats/array.h"

namespace snn {

bool is_hdf5(const Bytes& file) { return file.view().starts_with("\x89HDF\r\n\x1A\n"); }

std::vector<double> Hdf5Node::numbers() const {
  const auto sizes = shape();
  return rows(0, sizes.empty() ? 1 : sizes[0]);
}

#ifdef SNN_WITH_HDF5

namespace {

// HDF5 is not always built for threads, and prints its errors unless each thread says otherwise.
std::unique_lock<std::recursive_mutex> enter_hdf5() {
  static std::recursive_mutex mutex;
  std::unique_lock lock(mutex);
  H5Eset_auto2(H5E_DEFAULT, nullptr, nullptr);
  return lock;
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
  return {std::move(member), path};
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

std::vector<double> Hdf5Node::rows(int64_t first, int64_t count) const {
  const auto lock = enter_hdf5();
  auto sizes = shape();
  if (!sizes.empty()) sizes[0] = count;
  const int64_t size = count_elements(sizes);
  if (size > kMaxElements) throw FileError(path_, " has more than ", kMaxElements, " elements");
  std::vector<double> values(size);
  if (size > 0) read(H5T_NATIVE_DOUBLE, first, count, values.data());
  return values;
}

std::vector<double> Hdf5Node::ragged_row(int64_t row) const {
  const auto lock = enter_hdf5();
  if (shape().size() != 1) throw FileError(path_, " must be a list of lists");
  hvl_t list{};
  read(*own(H5Tvlen_create(H5T_NATIVE_DOUBLE)), row, 1, &list);
  const std::unique_ptr<void, decltype(&H5free_memory)> memory(list.p, H5free_memory);
  const auto* first = static_cast<const double*>(list.p);
  return {first, first + list.len};
}

#else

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
