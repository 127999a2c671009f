#pragma once

#include "snn/modules/composition.h"
#include "snn/modules/conv.h"

// The layers of BIDL, composed of ordinary modules under its names, so that its files load as they
// are.
namespace snn {

/// u = v + I; s = [u > theta]; v <- alpha * (s ? v_0 : u) + beta. The surrogate is a box, and the
/// reset is differentiated. For BIDL's analog modes 0 to 3, `output` is "membrane", "margin",
/// "after_reset" or "voltage". Its four parameters are saved with the weights.
struct BidlLifOptions : NeuronOptions<BidlLifOptions> {
  BidlLifOptions() { surrogate("box").detach_reset(false); }
  BidlLifOptions(const Shape& sizes) : BidlLifOptions() { shape(sizes); }
  BidlLifOptions(int64_t size) : BidlLifOptions(Shape(size)) {}

  Option<Values> alpha{this, "alpha", 0.3, "share of v kept per step"};
  Option<Values> beta{this, "beta", 0.0, "added to v in each step"};
  Option<Values> theta{this, "theta", 0.5, "threshold"};
  Option<Values> v_0{this, "v_0", 0.0, "v after a spike"};
  Optional<Shape> parameter_shape{this, "parameter_shape", unset,
                                  "for one value per channel: [1, C] or [1, C, 1, 1]", at_least(1)};

  std::shared_ptr<Dynamics> dynamics(double dt) const;
};

class BidlLifImpl : public NeuronOf<BidlLifImpl, BidlLifOptions> {
 public:
  explicit BidlLifImpl(const BidlLifOptions& given = {});
};
TORCH_MODULE(BidlLif);

/// The options that BIDL's layers share.
template <class Self>
struct BidlOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<bool> norm_state{this, "norm_state", true,
                          "batch norm on the membrane; else on a convolution's current, or none"};
  Option<double> norm_momentum{this, "norm_momentum", 0.1,
                               "weight of each step in the norms' running statistics",
                               between(0, 1)};
  Option<std::string> soma_params{this, "soma_params", "all_share",
                                  "whether neuron parameters are one value, or one per channel",
                                  one_of({"all_share", "channel_share"})};
  Option<std::string> activation{this, "activation", "none", "function applied to an analog output",
                                 one_of({"none", "relu", "sigmoid", "tanh"})};
  Option<BidlLifOptions> lif{this, "lif", BidlLifOptions(), "the neuron's own options"};
  Option<std::optional<double>> dt{this, "dt", unset, "length of a step, ms; else the network's",
                                   above(0)};
};

struct Conv2dLifOptions : BidlOptions<Conv2dLifOptions> {
  Conv2dLifOptions() = default;
  Conv2dLifOptions(int64_t in, int64_t out, const Shape& kernel) {
    in_channels(in).out_channels(out).kernel_size(kernel);
  }

  Option<int64_t> in_channels{this, "in_channels", required, "channels of the input", at_least(1)};
  Option<int64_t> out_channels{this, "out_channels", required, "number of filters", at_least(1)};
  Option<Shape> kernel_size{this, "kernel_size", required, "one size, or two", at_least(1)};
  Option<Shape> stride{this, "stride", 1, "step between positions", at_least(1)};
  Option<Shape> padding{this, "padding", 0, "zeros on each side", at_least(0)};
  Option<bool> mp{this, "mp", false, "max-pool the current 2 by 2"};
};

/// A convolution "p0" and its neurons "lif".
class Conv2dLifImpl : public detail::Composition<Conv2dLifImpl, Conv2dLifOptions, LayerImpl> {
 public:
  explicit Conv2dLifImpl(const Conv2dLifOptions& given);
};
TORCH_MODULE(Conv2dLif);

struct FcLifOptions : BidlOptions<FcLifOptions> {
  FcLifOptions() = default;
  FcLifOptions(int64_t in, int64_t out) { in_features(in).out_features(out); }

  Option<int64_t> in_features{this, "in_features", required, "number of sources", at_least(1)};
  Option<int64_t> out_features{this, "out_features", required, "number of neurons", at_least(1)};
};

/// A dense connection "p0" and its neurons "lif".
class FcLifImpl : public detail::Composition<FcLifImpl, FcLifOptions, LayerImpl> {
 public:
  explicit FcLifImpl(const FcLifOptions& given);
};
TORCH_MODULE(FcLif);

struct AdaptiveFcLifOptions : BidlOptions<AdaptiveFcLifOptions> {
  AdaptiveFcLifOptions() = default;
  AdaptiveFcLifOptions(int64_t in, int64_t out) { in_features(in).out_features(out); }

  Option<int64_t> in_features{this, "in_features", required, "number of sources", at_least(1)};
  Option<int64_t> out_features{this, "out_features", required, "classes times neurons per class",
                               at_least(1)};
  Option<InitOptions> init{this, "init", InitOptions(), "how the weights start"};
};

/// The same without a bias, for a local rule such as `RSTDP` to teach. Its norm is frozen, as a
/// batch of 1 has no statistics.
class AdaptiveFcLifImpl
    : public detail::Composition<AdaptiveFcLifImpl, AdaptiveFcLifOptions, LayerImpl> {
 public:
  explicit AdaptiveFcLifImpl(const AdaptiveFcLifOptions& given);
};
TORCH_MODULE(AdaptiveFcLif);

struct SeqClif3Flif2DgItoutOptions : BidlOptions<SeqClif3Flif2DgItoutOptions> {
  SeqClif3Flif2DgItoutOptions() { lif(BidlLifOptions().noise(1e-3)); }

  Option<Shape> input{this, "input", Shape{2, 40, 40}, "channels, height and width", at_least(1)};
  Option<Shape> channels{this, "channels", Shape{64, 128, 256},
                         "channels of the three convolutions", at_least(1)};
  Option<int64_t> hidden{this, "hidden", 256, "neurons of flif1", at_least(1)};
  Option<int64_t> classes{this, "classes", 11, "neurons of flif2", at_least(1)};
};

/// BIDL's gesture network: "norm", "clif1" to "clif3" (3 by 3, stride 2), "flatten", "flif1" and
/// "flif2". The mean of its output over time is the logits.
class SeqClif3Flif2DgItoutImpl
    : public detail::Composition<SeqClif3Flif2DgItoutImpl, SeqClif3Flif2DgItoutOptions,
                                 SequentialImpl> {
 public:
  explicit SeqClif3Flif2DgItoutImpl(const SeqClif3Flif2DgItoutOptions& given = {});
  std::optional<Shape> input_shape() const override { return options.input(); }
};
TORCH_MODULE(SeqClif3Flif2DgItout);

}  // namespace snn
