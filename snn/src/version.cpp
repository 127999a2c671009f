#include "snn/core/version.h"

#include "usable_device.h"

namespace snn {

const char* version() { return SNN_VERSION; }

BuildFeatures build_features() {
  BuildFeatures features{.cuda = built_with_cuda()};
#ifdef SNN_WITH_MPI
  features.mpi = true;
#endif
#ifdef SNN_WITH_HDF5
  features.hdf5 = true;
#endif
#ifdef SNN_WITH_JPEG
  features.jpeg = true;
#endif
#ifdef SNN_WITH_AUDIO
  features.audio = true;
#endif
  return features;
}

}  // namespace snn
