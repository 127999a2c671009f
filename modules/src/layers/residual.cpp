#include "snn/modules/residual.h"

#include "snn/modules/conv.h"

namespace snn {

std::vector<std::string> JoinImpl::ports() const {
  std::vector<std::string> names;
  for (int64_t k = 0; k < options.inputs(); ++k) names.push_back(std::to_string(k));
  return names;
}

void JoinImpl::note_port_shapes(c10::ArrayRef<Shape> shapes) {
  const bool along_first = options.by() == "concat";
  const auto compared = [&](const Shape& shape) {
    return c10::IntArrayRef(shape).slice(along_first ? 1 : 0);
  };
  joined_ = shapes[0];
  for (size_t k = 0; k < shapes.size(); ++k) {
    if (shapes[k].empty()) {
      throw Error(label(), " has no input at its port ", k,
                  "; link each branch to a port of its own");
    }
    if (compared(shapes[k]) != compared(shapes[0])) {
      throw ShapeError(label(), " joins branches of unequal shape: ", c10::IntArrayRef(shapes[0]),
                       " at port 0, and ", c10::IntArrayRef(shapes[k]), " at port ", k, "; make ",
                       along_first ? "all but their first axes" : "them",
                       " agree, with a connection or a pooling in one branch");
    }
    if (along_first && k > 0) joined_[0] += shapes[k][0];
  }
}

void JoinImpl::process(Ports inputs, SignalPtr& output) {
  activity_.path = "tensor";
  if (inputs.size() == 1) return Module::process(inputs, output);
  if (options.by() == "concat") return concatenate(inputs, output);
  if (options.by() != "sum") return multiply(inputs, output);
  Tensor sum = empty_rows({output->steps(), output->batch()}, joined_, placement());
  at::add_out(sum, inputs[0]->tensor(), inputs[1]->tensor());
  for (size_t k = 2; k < inputs.size(); ++k) sum.add_(inputs[k]->tensor());
  output->assign(sum);
  for (size_t k = 0; k < inputs.size(); ++k) record(inputs[k], output, std::identity());
}

void JoinImpl::concatenate(Ports inputs, const SignalPtr& output) {
  const Tensor all = empty_rows({output->steps(), output->batch()}, joined_, placement());
  for (int64_t k = 0, first = 0; k < std::ssize(inputs); ++k) {
    const int64_t count = inputs[k]->shape()[0];
    all.narrow(2, first, count).copy_(inputs[k]->tensor());
    record(inputs[k], output, [=](const Tensor& g) { return g.narrow(2, first, count); });
    first += count;
  }
  output->assign(all);
}

void JoinImpl::multiply(Ports inputs, const SignalPtr& output) {
  const auto inverted = [iand = options.by() == "iand"](size_t k) { return iand && k > 0; };
  std::vector<Tensor> factors;
  Tensor product;
  for (size_t k = 0; k < inputs.size(); ++k) {
    const Tensor x = tape() ? tape()->keep(inputs[k]->tensor()) : inputs[k]->tensor();
    factors.push_back(inverted(k) ? 1 - x : x);
    product = k == 0 ? factors[k] : product * factors[k];
  }
  output->assign(product);
  for (size_t k = 0; k < inputs.size(); ++k) {
    record(inputs[k], output, [=](const Tensor& g) {
      Tensor result = inverted(k) ? -g : g;
      for (size_t other = 0; other < factors.size(); ++other) {
        if (other != k) result = result * factors[other];
      }
      return result;
    });
  }
}

SEWBlockImpl::SEWBlockImpl(const SEWBlockOptions& given) : Composition(given) {
  if (options.zero_init() && options.join() == "product") {
    throw OptionError({"zero_init"}, "would make a product silent; use the join sum or iand");
  }
  const int64_t channels = options.out_channels();
  const auto add_layer = [&](const char* name, const char* from, Conv2dOptions kernel, bool zero) {
    BatchNormOptions norm = BatchNormOptions(channels).over_time(true);
    if (zero) norm.scale(0);
    const Neuron cells = within("neuron", [&] {
      auto made = std::dynamic_pointer_cast<NeuronImpl>(module_types().create(options.neuron()));
      if (!made) throw OptionError({"type"}, "is no neuron");
      return made;
    });
    add(name, Layer(Conv2d(kernel.bias(false)), BatchNorm(norm), cells));
    link(from, name);
  };
  const int64_t in = options.in_channels(), stride = options.stride();
  const bool reshapes = in != channels || stride != 1;
  add("input", Identity());
  add_layer("first", "input", Conv2dOptions(in, channels, 3).stride(stride).padding(1), false);
  add_layer("second", "first", Conv2dOptions(channels, channels, 3).padding(1),
            options.zero_init());
  if (reshapes)
    add_layer("shortcut", "input", Conv2dOptions(in, channels, 1).stride(stride), false);
  add("join", Join(JoinOptions().by(options.join())));
  link(reshapes ? "shortcut" : "input", "join", "0");
  link("second", "join", "1");
  seal();
}

SNN_REGISTER(module_types(), IdentityImpl, "Identity", "passes on the sum of its inputs");
SNN_REGISTER(module_types(), JoinImpl, "Join", "the sum, product or concatenation of branches",
             R"({"by": "product", "inputs": 1})");
SNN_REGISTER(module_types(), SEWBlockImpl, "SEWBlock", "a spike-element-wise residual block",
             R"({"in_channels": 2, "out_channels": 3})");

}  // namespace snn
