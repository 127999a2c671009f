#ifdef SNN_WITH_HDF5
#include <hdf5.h>
#endif

#include <map>

#include "files/hdf5_file.h"
#include "files/hdf5_library.h"
#include "snn/core/error.h"

namespace snn {

#ifdef SNN_WITH_HDF5

namespace {

// Builds a file in memory, so that it can be written atomically like any other.
class Hdf5Writer : Hdf5Calls {
 public:
  Hdf5Writer() : Hdf5Calls("cannot write HDF5") {}

  std::string format(const Value& tree) const {
    const auto access = own(H5Pcreate(H5P_FILE_ACCESS));
    check(H5Pset_fapl_core(*access, 1 << 20, false));
    const auto file = own(H5Fcreate("in memory", H5F_ACC_TRUNC, H5P_DEFAULT, *access));
    for (const auto& [name, child] : tree.as<Value::Dict>()) add(*file, name, child);
    check(H5Fflush(*file, H5F_SCOPE_GLOBAL));
    const ssize_t size = H5Fget_file_image(*file, nullptr, 0);
    check(size);
    std::string image(static_cast<size_t>(size), '\0');
    check(H5Fget_file_image(*file, image.data(), image.size()));
    return image;
  }

 private:
  void add(hid_t parent, const std::string& name, const Value& value) const {
    if (value.is<Value::Dict>()) {
      const auto group =
          own(H5Gcreate2(parent, name.c_str(), H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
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
      const auto type = own(H5Tcopy(H5T_C_S1));
      check(H5Tset_size(*type, H5T_VARIABLE));
      check(H5Tset_cset(*type, H5T_CSET_UTF8));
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
    const auto space = own(H5Screate_simple(static_cast<int>(sizes.size()), sizes.data(), nullptr));
    const auto set =
        own(H5Dcreate2(parent, name.c_str(), type, *space, H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
    check(H5Dwrite(*set, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, data));
  }
};

}  // namespace

std::string format_hdf5(const Value& tree) {
  const auto lock = lock_hdf5();
  return Hdf5Writer().format(tree);
}

#else

std::string format_hdf5(const Value& /*tree*/) { throw FileError(kNoHdf5); }

#endif

}  // namespace snn
