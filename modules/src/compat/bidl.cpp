#include "snn/modules/bidl.h"

#include "compat/bidl.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/linear.h"
#include "snn/modules/pooling.h"

namespace snn {
namespace {

template <class Shared>
BatchNormOptions norm_of(const Shared& options, int64_t channels) {
  return BatchNormOptions(channels).momentum(options.norm_momentum());
}

// Appends the neurons of a layer with so many channels, and their activation.
template <class Shared>
void push_lif(SequentialImpl& layer, const Shared& options, int64_t channels, bool image) {
  BidlLifOptions lif = options.lif();
  if (!image) lif.shape(Shape(channels));
  if (options.norm_state()) lif.norm(norm_of(options, channels));
  if (options.soma_params() == "channel_share") {
    lif.parameter_shape(image ? Shape{1, channels, 1, 1} : Shape{1, channels});
  }
  layer.push_back("lif", within("lif", [&] { return BidlLif(lif); }));
  if (options.activation() == "relu") layer.push_back("activation", ReLU());
  if (options.activation() == "sigmoid") layer.push_back("activation", Sigmoid());
  if (options.activation() == "tanh") layer.push_back("activation", Tanh());
}

}  // namespace

std::shared_ptr<Dynamics> BidlLifOptions::dynamics(double /*dt*/) const {
  return make_dynamics(models::BidlLif(), {theta(), v_0(), alpha(), beta()});
}

BidlLifImpl::BidlLifImpl(const BidlLifOptions& given) : NeuronOf(given) {
  using Model = models::BidlLif;
  const auto persist = [&](size_t index, const char* name) {
    Tensor values = dynamics().parameters[index].tensor();
    if (const auto& sizes = options.parameter_shape()) {
      if (values.numel() != 1 && values.numel() != sizes->numel()) {
        throw OptionError({name}, concat("expected 1 or ", sizes->numel(), " values"));
      }
      values = values.reshape(-1).expand(sizes->numel()).reshape(*sizes);
    }
    persist_parameter(index, name, values.contiguous());
  };
  persist(Model::alpha, "alpha");
  persist(Model::beta, "beta");
  persist(Model::theta, "theta");
  persist(Model::v_reset, "v_0");
}

Conv2dLifImpl::Conv2dLifImpl(const Conv2dLifOptions& given) : Composition(given) {
  const int64_t channels = options.out_channels();
  push_back("p0", Conv2d(Conv2dOptions(options.in_channels(), channels, options.kernel_size())
                             .stride(options.stride())
                             .padding(options.padding())));
  if (options.mp()) push_back("pool", MaxPool2d(2));
  if (!options.norm_state()) push_back("norm", BatchNorm(norm_of(options, channels)));
  push_lif(*this, options, channels, true);
  seal();
}

FcLifImpl::FcLifImpl(const FcLifOptions& given) : Composition(given) {
  push_back("p0", Linear(options.in_features(), options.out_features()));
  push_lif(*this, options, options.out_features(), false);
  seal();
}

AdaptiveFcLifImpl::AdaptiveFcLifImpl(const AdaptiveFcLifOptions& given) : Composition(given) {
  push_back("p0", Linear(LinearOptions(options.in_features(), options.out_features())
                             .bias(false)
                             .init(options.init())));
  push_lif(*this, options, options.out_features(), false);
  if (neuron()->norm) freeze(*neuron()->norm);
  seal();
}

SeqClif3Flif2DgItoutImpl::SeqClif3Flif2DgItoutImpl(const SeqClif3Flif2DgItoutOptions& given)
    : Composition(given) {
  if (!options.input().is_image())
    throw OptionError({"input"}, "expected [channels, height, width]");
  if (options.channels().size() != 3) throw OptionError({"channels"}, "expected three numbers");
  const auto shared = [&](auto layer) {
    return layer.norm_state(options.norm_state())
        .norm_momentum(options.norm_momentum())
        .soma_params(options.soma_params())
        .activation(options.activation())
        .lif(options.lif());
  };
  Shape image = options.input();
  push_back("norm", BatchNorm(norm_of(options, image[0])));
  for (const int64_t channels : options.channels()) {
    push_back(concat("clif", size()),
              Conv2dLif(shared(Conv2dLifOptions(image[0], channels, 3).stride(2).padding(1))));
    image = {channels, (image[1] + 1) / 2, (image[2] + 1) / 2};
  }
  push_back("flatten", Flatten());
  push_back("flif1", FcLif(shared(FcLifOptions(image.numel(), options.hidden()))));
  push_back("flif2", FcLif(shared(FcLifOptions(options.hidden(), options.classes()))));
  seal();
}

SNN_REGISTER(module_types(), BidlLifImpl, "BidlLif", "BIDL's Lif, which leaks after the reset",
             R"({"shape": 6, "norm": {"num_features": 6}, "noise": 0.1})");
SNN_REGISTER(module_types(), Conv2dLifImpl, "Conv2dLif", "BIDL's convolutional layer",
             R"({"in_channels": 2, "out_channels": 3, "kernel_size": 3})");
SNN_REGISTER(module_types(), FcLifImpl, "FcLif", "BIDL's dense layer",
             R"({"in_features": 6, "out_features": 5})");
SNN_REGISTER(module_types(), AdaptiveFcLifImpl, "AdaptiveFcLif", "BIDL's head for local rules",
             R"({"in_features": 6, "out_features": 4})");
SNN_REGISTER(module_types(), SeqClif3Flif2DgItoutImpl, "SeqClif3Flif2DgItout",
             "BIDL's gesture network",
             R"({"input": [2, 8, 8], "channels": [3, 4, 5], "hidden": 6, "classes": 3})");

}  // namespace snn
