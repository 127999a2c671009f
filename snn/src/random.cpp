#include "snn/core/random.h"

#include <ATen/CPUGeneratorImpl.h>

namespace snn {

Random new_random_stream() {
  auto generator = at::detail::getDefaultCPUGenerator();
  const std::scoped_lock lock(generator.mutex());
  return {generator.get<at::CPUGeneratorImpl>()->random64()};
}

}  // namespace snn
