#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <string>

// What reading and writing share of libhdf5.

namespace snn {

constexpr const char* kNoHdf5 =
    "this build has no HDF5; install its library (libhdf5-dev) and build again";

/// libhdf5 may be built without thread safety, and must be at rest when the process is copied.
inline std::unique_lock<std::mutex> lock_hdf5() {
  static std::mutex mutex;
  return std::unique_lock(mutex);
}

/// An identifier of libhdf5's, which is closed with its last copy.
using Hdf5Handle = std::shared_ptr<const int64_t>;

/// Checks the results of calls to libhdf5. A failure is a `FileError` of `context` and the cause.
class Hdf5Calls {
 public:
  /// Also stops libhdf5 from printing its errors, on this thread.
  explicit Hdf5Calls(std::string context);

  void check(int64_t status) const;
  Hdf5Handle own(int64_t id) const;

 private:
  std::string context_;
};

}  // namespace snn
