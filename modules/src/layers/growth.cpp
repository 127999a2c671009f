#include "snn/modules/growth.h"

#include <torch/utils.h>

#include "graph.h"
#include "internals.h"
#include "snn/modules/linear.h"
#include "tensor_memory.h"

namespace snn {

/// The change of a head from `width` outputs to `width + added`.
class detail::Growth {
 public:
  int64_t width, added, group;

  /// Why a module of the head cannot grow; "" if it can.
  static std::string obstacle(Module& module) {
    const OptionSet* options = Internals::options_of(module);
    for (const AnyOption* option : options ? options->list() : std::vector<const AnyOption*>()) {
      const Values* values = option->values();
      if (values && !values->distribution() && values->tensor().numel() > 1)
        return concat("its option '", option->name(), "' has a value for each output");
    }
    if (const auto* link = module.as<LinearImpl>())
      return link->delay.defined() ? "it has a delay for each synapse" : "";
    if (const auto* cells = module.as<NeuronImpl>()) {
      const auto is_many = [](const auto& kept) { return kept.second.numel() > 1; };
      const bool own = cells->by_hand_ || cells->learned_ || !options ||
                       std::ranges::any_of(cells->persisted_, is_many);
      return own ? "its neurons have parameters of their own" : "";
    }
    constexpr std::array kOfAnyWidth = {"BatchNorm", "Dropout", "Flatten", "Identity",
                                        "ReLU",      "Sigmoid", "Tanh",    "LastVoltageDecoder"};
    const bool known = std::ranges::count(kOfAnyWidth, registered_name(typeid(module))) > 0;
    return known ? "" : "it is no Linear, batch norm, neuron or activation";
  }

  void apply(Module& module) const {
    if (auto* link = module.as<LinearImpl>()) {
      const Tensor weight = grown(link->weight);
      const Tensor bias = link->bias.defined() ? grown(link->bias) : Tensor();
      resize(*link, "out_features");
      link->reset_parameters();
      link->weight.copy_(weight);
      if (bias.defined()) link->bias.copy_(bias);
    } else if (auto* norm = module.as<BatchNormImpl>()) {
      for (const Tensor& values : {norm->weight, norm->bias, norm->running_mean, norm->running_var})
        extend(values);
      resize(*norm, "num_features");
    } else if (auto* cells = module.as<NeuronImpl>()) {
      if (cells->norm) apply(*cells->norm);
      if (cells->threshold_offset.defined()) extend(cells->threshold_offset);
      if (!cells->settings_.shape) return;
      cells->settings_.shape = Shape(width + added);
      resize(*cells, "shape");
    }
  }

 private:
  Tensor grown(const Tensor& values) const {
    const Tensor mean = values.unflatten(0, {-1, group}).mean(0);
    std::vector<Tensor> parts(1 + added / group, mean);
    parts[0] = values;
    return at::cat(parts);
  }

  void extend(const Tensor& values) const {
    values.set_data(grown(values));
    values.mutable_grad().reset();
  }

  void resize(Module& module, const char* option) const {
    Internals::options_of(module)->parse({{option, width + added}});
    Internals::accept_options(module);
    Internals::accept_shapes(module);
    Internals::revise(module);
  }
};

namespace {

// The modules from the output back to the last Linear.
std::vector<Module*> growing_modules(Module& network) {
  const auto graph = Graph::resolved(network);
  const auto readers = graph->readers();
  std::vector<Module*> head;
  for (size_t node = graph->exit("");; node = graph->nodes[node].sources[0][0]) {
    Module& module = *graph->nodes[node].module;
    const bool last = module.as<LinearImpl>() != nullptr;
    size_t sources = 0;
    for (const auto& port : graph->nodes[node].sources) sources += port.size();
    std::string obstacle = detail::Growth::obstacle(module);
    if (readers[node].size() > (head.empty() ? 0 : 1)) obstacle = "other modules read its output";
    if (!last && (sources != 1 || graph->nodes[node].sources[0].empty()))
      obstacle = "it is not fed by one Linear alone";
    if (module.part()) obstacle = "it is divided among processes";
    if (!obstacle.empty()) {
      throw Error(module.label(), " cannot grow by a class: ", obstacle, "; end the network with ",
                  "a plain Linear, or build it with outputs to spare");
    }
    if (module.clock().step > 0)
      throw Error("a network cannot grow in the middle of a sample; call reset_state() first");
    head.push_back(&module);
    if (last) return head;
  }
}

}  // namespace

void add_classes(Module& network, int64_t count, int64_t neurons_per_class) {
  constexpr int64_t kMost = 1 << 14;
  if (count < 0 || count > kMost || neurons_per_class < 1 || neurons_per_class > kMost) {
    throw Error("cannot add ", count, " classes of ", neurons_per_class, " neurons; give numbers ",
                "from 1 to ", kMost);
  }
  if (count == 0) return;
  const std::vector<Module*> head = growing_modules(network);
  const int64_t width = head.back()->as<LinearImpl>()->weight.size(0);
  if (width % neurons_per_class != 0) {
    throw ShapeError(head.back()->label(), " has ", width, " outputs, which are not classes of ",
                     neurons_per_class, " neurons; give the number that each class has");
  }
  const Internals::Reservation reserved(network);
  const torch::NoGradGuard no_autograd;
  const OrdinaryTensors ordinary_tensors;
  const detail::Growth growth{width, count * neurons_per_class, neurons_per_class};
  for (Module* module : head) growth.apply(*module);
}

}  // namespace snn
