#include "snn/core/version.h"

namespace snn {

const char* version() { return SNN_VERSION; }

}  // namespace snn
