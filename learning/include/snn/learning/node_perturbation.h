// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/learning/batches.h"
#include "snn/learning/loss.h"
#include "snn/learning/rule.h"

namespace snn {

struct NodePerturbationOptions : Options<NodePerturbationOptions> {
  Option<std::string> reads{
      this, "reads", "outputs",
      "what it reads of a perturbed pass: the outputs, to measure feedback, or only the losses",
      one_of({"outputs", "losses"})};
  Optional<double> sigma{this, "sigma", unset,
                         "size of the perturbation; else 0.3 where spikes follow, or 0.01",
                         above(0)};
  Option<double> feedback_rate{this, "feedback_rate", 0.03,
                               "with outputs: weight of each measurement in the feedback",
                               between(0, 1)};
  Optional<int64_t> draws{this, "draws", unset,
                          "with losses: samples drawn from each batch, the worst most often; else "
                          "twice as many as it has",
                          between(1, 1 << 20)};
  Option<bool> decorrelate{this, "decorrelate", true,
                           "divide a layer's gradient by the covariance of its inputs, if it is "
                           "dense or convolutional and a neuron has at most 4,096"};
};

/// Learning from forward passes, by perturbing activities. It adds sigma xi, with random signs xi,
/// to the output h of one layer and runs the network again. The change tells that layer's error
/// signal delta, in one of two ways:
///
///     outputs o   delta = M dL/do, where M is a running fit of (o' - o) / sigma = M^T xi
///     losses L    delta = xi (L' - L) / sigma
///
/// A weight's gradient is delta times the slope of its own neuron times its input, as that neuron
/// has filtered it. No error passes back through a connection, or from one layer to another, so
/// anything may lie between layers. docs/rules.md has the details.
///
///     NodePerturbation rule(net);
///     rule.estimate(batch, *loss);  // fills .grad()
class NodePerturbation : public Rule {
 public:
  using Options = NodePerturbationOptions;

  explicit NodePerturbation(torch::nn::Module& network, const Options& given = {});
  template <class Impl>
  explicit NodePerturbation(const torch::nn::ModuleHolder<Impl>& network, const Options& given = {})
      : NodePerturbation(*network.ptr(), given) {}
  ~NodePerturbation() override;

  /// Runs a batch several times, adds the estimate to `.grad()`, and returns the outputs. The
  /// network is left as one plain `run` would leave it.
  Tensor estimate(const Batch& batch, const Criterion& loss);

  bool fills_gradients() const override { return true; }
  void learn(Lesson& lesson) override;
  Description describe() const override { return describe_type(typeid(NodePerturbation), options); }
  Description describe_within(torch::nn::Module& network) const override;

  const Options options;

 private:
  class Passes;

  void stepped(Module& module, const SignalPtr& output) override;
  void was_reset(Module& module) override;
  void was_divided(Module& module) override;

  std::unique_ptr<Passes> passes_;
};

}  // namespace snn
