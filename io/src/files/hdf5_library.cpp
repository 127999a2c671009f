#include "files/hdf5_library.h"

#ifdef SNN_WITH_HDF5

#include <hdf5.h>

#include "snn/core/error.h"

namespace snn {

Hdf5Calls::Hdf5Calls(std::string context) : context_(std::move(context)) {
  H5Eset_auto2(H5E_DEFAULT, nullptr, nullptr);
}

void Hdf5Calls::check(int64_t status) const {
  if (status >= 0) return;
  std::string cause;
  const auto innermost = [](unsigned /*depth*/, const H5E_error2_t* error, void* text) -> herr_t {
    if (error->desc) *static_cast<std::string*>(text) = error->desc;
    return 0;
  };
  H5Ewalk2(H5E_DEFAULT, H5E_WALK_DOWNWARD, innermost, &cause);
  throw FileError(context_, ": ", cause);
}

Hdf5Handle Hdf5Calls::own(int64_t id) const {
  check(id);
  return {new int64_t(id), [](const int64_t* held) {
            H5Idec_ref(*held);
            delete held;
          }};
}

}  // namespace snn

#endif
