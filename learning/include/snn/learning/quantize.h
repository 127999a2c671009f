// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include <deque>

#include "snn/learning/rule.h"
#include "snn/modules/connection.h"

namespace snn {

struct QuantizeOptions : Options<QuantizeOptions> {
  Option<int64_t> bits{this, "bits", 8, "bits of a weight, with its sign", between(2, 8)};
  Option<std::vector<std::string>> connections{
      this, "connections", std::vector<std::string>(),
      "dotted names of connections, or of modules that hold them; else all that are not frozen"};
};

/// Training with quantised weights, beside any rule that changes them. Each weight is kept a whole
/// multiple of its output channel's scale, and the rule keeps what rounding has left out, r:
///
///     w + r + change  ->  w = round(that), r = the rest
///
/// So the network runs and is differentiated with the rounded weights, while changes add up at full
/// precision: the straight-through estimator. It rounds when it is built, after each step of our
/// optimisers, and at `reset_state` where a local rule changes them.
class Quantize : public Rule {
 public:
  using Options = QuantizeOptions;

  explicit Quantize(torch::nn::Module& network, const Options& given = {});
  template <class Impl>
  explicit Quantize(const torch::nn::ModuleHolder<Impl>& network, const Options& given = {})
      : Quantize(*network.ptr(), given) {}

  Description describe() const override;

  const Options options;

 private:
  struct Rounded {
    std::string path;
    ConnectionLayerImpl* link;
    Tensor rest = {};
    std::shared_ptr<void> registration = {};
  };

  void was_reset(Module& module) override;
  void was_divided(Module& module) override;
  void round(Rounded& weights) const;

  std::deque<Rounded> rounded_;
};

}  // namespace snn
