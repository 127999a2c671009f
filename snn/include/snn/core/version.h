#pragma once

namespace snn {

/// The release of the library, such as "0.1.0".
const char* version();

/// The optional parts that the library was built with. `cuda` does not say that there is a GPU.
struct BuildFeatures {
  bool cuda = false, mpi = false, hdf5 = false, jpeg = false, audio = false;
};
BuildFeatures build_features();

}  // namespace snn
