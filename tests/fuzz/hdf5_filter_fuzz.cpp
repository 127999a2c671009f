// The compressions of HDF5 chunks. The first byte picks one.

#include "files/hdf5_filters.h"
#include "snn/core/error.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size == 0) return 0;
  const auto filters = snn::hdf5_filters();
  const snn::Bytes chunk(std::shared_ptr<const uint8_t>(data + 1, [](const uint8_t*) {}), size - 1);
  try {
    filters[data[0] % filters.size()].decompress(chunk, 4096);
  } catch (const snn::FileError&) {
    return 0;  // a refusal is a correct answer
  }
  return 0;
}
