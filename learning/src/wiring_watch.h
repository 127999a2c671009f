#pragma once

#include "snn/modules/connection.h"
#include "tensor_memory.h"

namespace snn {

/// Detects that a tensor was replaced or written to.
class TensorWatch {
 public:
  explicit TensorWatch(const Tensor& tensor = {});
  bool differs(const Tensor& tensor) const {
    if (!tensor.defined()) return storage_.has_value();
    return !storage_ || storage_->_unsafe_get_target() != tensor.storage().unsafeGetStorageImpl() ||
           (has_version(tensor) && version_ != tensor._version());
  }

 private:
  // Unlike an address, a weak reference cannot come to mean a later allocation.
  std::optional<c10::weak_intrusive_ptr<c10::StorageImpl>> storage_;
  int64_t version_ = 0;
};

/// Detects that a connection's weights have come to stand for other synapses, as after
/// `reset_parameters` or a load of a sparse connection. A dense connection is never rewired.
class WiringWatch {
 public:
  explicit WiringWatch(const ConnectionLayerImpl& connection);

  /// Whether the tensors that hold the wiring were replaced or written to since `rewired`.
  bool touched() const {
    return std::ranges::any_of(tensors_, [](const auto& t) { return t.second.differs(t.first); });
  }
  /// Whether their contents have changed since the last call.
  bool rewired();

 private:
  std::vector<std::pair<Tensor, TensorWatch>> tensors_;
  size_t digest_ = 0;
};

}  // namespace snn
