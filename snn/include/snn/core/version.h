#pragma once

namespace snn {

/// The release of the library, such as "0.1.0".
const char* version();

}  // namespace snn
