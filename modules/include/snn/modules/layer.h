#pragma once

#include "snn/core/sequential.h"
#include "snn/modules/connection.h"

namespace snn {

struct LayerOptions : ContainerOptions<LayerOptions> {
  Option<Description> connection{this, "connection", required, "description of the connection"};
  Option<std::vector<Description>> between{this, "between", std::vector<Description>(),
                                           "what acts on the current, such as pooling or a norm"};
  Option<Description> neuron{this, "neuron", required, "description of the neurons"};
};

/// A connection followed by a neuron. Its members are "connection", "neuron", and "between0", ...
///
///     Layer hidden(Linear(784, 512), LIF(512));
///     Layer pooled(Conv2d(2, 16, 5), MaxPool2d(2), LIF());
class LayerImpl : public SequentialImpl {
 public:
  using Options = LayerOptions;

  explicit LayerImpl(const LayerOptions& options);
  LayerImpl(const ConnectionLayer& connection, const Neuron& neuron);
  LayerImpl(const ConnectionLayer& connection, const Member& between, const Neuron& neuron);
  LayerImpl(const ConnectionLayer& connection, const std::vector<Member>& between,
            const Neuron& neuron);

  ConnectionLayer connection() const;
  Neuron neuron() const;

  Description describe() const override;
  std::optional<Shape> output_shape() const override;

 protected:
  /// An empty one, for a subclass to fill.
  explicit LayerImpl(const SequentialOptions& options) : SequentialImpl(options) {}
  std::shared_ptr<Module> blank() const override;

 private:
  void assemble(const ConnectionLayer& connection, const std::vector<Member>& between,
                const Neuron& neuron);
};
TORCH_MODULE(Layer);

}  // namespace snn
