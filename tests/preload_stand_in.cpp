// Gives the program that preloads it `--device standin`, with $STAND_IN_BYTES of memory.
#include <cstdlib>

#include "io/stand_in_device.h"

namespace {

[[maybe_unused]] const bool preloaded = [] {
  snn::test::stand_in_device();
  if (const char* bytes = std::getenv("STAND_IN_BYTES"))
    snn::test::set_free_memory(std::stoull(bytes));
  return true;
}();

}  // namespace
