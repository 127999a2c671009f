// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/modules/composition.h"

// Where branches of a network part and meet.
namespace snn {

struct IdentityOptions : Options<IdentityOptions> {};

/// Passes its input on. As at any port, several inputs are summed.
class IdentityImpl : public Configured<IdentityImpl, IdentityOptions> {
 public:
  explicit IdentityImpl(const IdentityOptions& given = {}) : Configured(given) {}

 protected:
  bool memoryless() const override { return true; }
};
TORCH_MODULE(Identity);

struct JoinOptions : Options<JoinOptions> {
  JoinOptions() = default;
  JoinOptions(const char* how) { by(how); }

  Option<std::string> by{
      this, "by", "sum",
      "iand is the first times 1 - each other; concat joins along a sample's first axis",
      one_of({"sum", "product", "iand", "concat"})};
  Option<int64_t> inputs{this, "inputs", 2, "number of branches, at the ports 0, 1, ...",
                         between(1, 1024)};
};

/// Makes one signal of several branches.
///
///     net->add("both", Join("concat"));
///     net->link("left", "both", "0");
///     net->link("right", "both", "1");
class JoinImpl : public Configured<JoinImpl, JoinOptions> {
 public:
  explicit JoinImpl(const JoinOptions& given = {}) : Configured(given) {}

  std::vector<std::string> ports() const override;
  std::optional<Shape> port_shape(const std::string& /*port*/) const override { return Shape(); }

 protected:
  void note_port_shapes(c10::ArrayRef<Shape> shapes) override;
  Shape prepare(const Shape& /*input*/) override { return joined_; }
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
  OptionChange option_change(const std::string& option) const override {
    return option == "inputs" ? OptionChange::refused : OptionChange::applies;
  }

 private:
  void concatenate(Ports inputs, const SignalPtr& output);
  void multiply(Ports inputs, const SignalPtr& output);

  Shape joined_;
};
TORCH_MODULE(Join);

struct SEWBlockOptions : Options<SEWBlockOptions> {
  SEWBlockOptions() = default;
  SEWBlockOptions(int64_t in, int64_t out) { in_channels(in).out_channels(out); }

  Option<int64_t> in_channels{this, "in_channels", required, "channels of the input", at_least(1)};
  Option<int64_t> out_channels{this, "out_channels", required, "channels of the output",
                               at_least(1)};
  Option<int64_t> stride{this, "stride", 1, "of the first convolution and the shortcut",
                         at_least(1)};
  Option<std::string> join{this, "join", "sum",
                           "S + A, S * A or S * (1 - A): the paper's ADD, AND and IAND",
                           one_of({"sum", "product", "iand"})};
  Option<Description> neuron{this, "neuron", Description{{"type", "IF"}},
                             "description of its neurons"};
  Option<bool> zero_init{
      this, "zero_init", false,
      "start the last norm's weight at 0, so that the block starts as its shortcut"};
  Optional<double> dt{this, "dt", unset, "length of a step, ms; else the network's", above(0)};
};

/// The spike-element-wise residual block of Fang et al. (2021). It joins its input S with the
/// spikes A of two layers, "first" and "second", each a 3x3 convolution, a norm over time and
/// neurons. Where the shape changes, S passes through such a layer with a 1x1 convolution,
/// "shortcut".
class SEWBlockImpl : public detail::Composition<SEWBlockImpl, SEWBlockOptions, SequentialImpl> {
 public:
  explicit SEWBlockImpl(const SEWBlockOptions& given);
  SEWBlockImpl(int64_t in, int64_t out) : SEWBlockImpl(SEWBlockOptions(in, out)) {}
};
TORCH_MODULE(SEWBlock);

}  // namespace snn
