#include "wiring_watch.h"

#include <c10/util/hash.h>

namespace snn {

TensorWatch::TensorWatch(const Tensor& tensor) {
  if (!tensor.defined()) return;
  storage_ = tensor.storage().getWeakStorageImpl();
  if (has_version(tensor)) version_ = tensor._version();
}

WiringWatch::WiringWatch(const ConnectionLayerImpl& connection) {
  for (const auto& buffer : connection.named_buffers(false)) {
    if (connection.division_of(buffer.key()).kind != Division::wiring) continue;
    tensors_.emplace_back(buffer.value(), TensorWatch());
  }
  rewired();
}

bool WiringWatch::rewired() {
  if (!touched()) return false;
  size_t digest = 0;
  for (auto& [tensor, watch] : tensors_) {
    watch = TensorWatch(tensor);
    const Tensor host = tensor.cpu().contiguous();
    const std::string_view bytes(static_cast<const char*>(host.const_data_ptr()), host.nbytes());
    digest = c10::hash_combine(digest, std::hash<std::string_view>()(bytes));
  }
  return std::exchange(digest_, digest) != digest;
}

}  // namespace snn
