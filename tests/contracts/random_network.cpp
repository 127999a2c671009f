#include "contracts/random_network.h"

#include <torch/nn/modules/linear.h>

#include "snn/snn.h"

namespace snn::test {
namespace {

Description linear(int64_t inputs, int64_t outputs) {
  return {{"type", "Linear"},
          {"in_features", inputs},
          {"out_features", outputs},
          {"init", {{"gain", 3}}}};
}

// A part that is composed by hand.
struct Residual : torch::nn::Cloneable<Residual> {
  Residual() { Residual::reset(); }
  void reset() override {
    layer = register_module("layer",
                            Layer(Linear(kWidth, kWidth), LIF(LIFOptions(kWidth).threshold(0.5))));
  }
  Tensor forward(const Tensor& input) { return input + layer->forward(input); }

  Layer layer = nullptr;
};

Description square_example(const std::string& type) {
  Description example = example_of(module_types(), type);
  if (example.contains("out_features")) example["out_features"] = kWidth;
  return example;
}

Description varied(Seeded& draw, Description module) {
  const auto options = module_types().types().at(module["type"]).options();
  options->parse(module);
  if (options->list().empty()) return module;
  for (int64_t changes = draw.below(4); changes > 0; --changes) {
    const AnyOption* option = draw.pick(options->list());
    const auto values = other_values(*option);
    if (!values.empty()) module[option->name()] = draw.pick(values);
  }
  return module;
}

// The types of connection whose examples join vectors of `kWidth`.
const std::vector<std::string>& connection_types() {
  static const auto found = [] {
    std::vector<std::string> types;
    for (const auto& [type, info] : module_types().types()) {
      const auto module = module_types().create(square_example(type));
      if (module->as<ConnectionLayerImpl>() && module->input_shape() == Shape(kWidth)) {
        types.push_back(type);
      }
    }
    return types;
  }();
  return found;
}

// So that a seed gives the same case whichever seeds ran before it.
const auto* const kFindConnectionTypes = testing::AddGlobalTestEnvironment([] {
  struct Find : testing::Environment {
    void SetUp() override { connection_types(); }
  };
  return new Find;
}());

}  // namespace

Description example_of(const TypeNames& registry, const std::string& type) {
  Description example = Description::parse(registry.types().at(type).example);
  example["type"] = type;
  return example;
}

std::vector<Description> other_values(const AnyOption& option) {
  const Description now = option.describe();
  std::vector<Description> values(option.allowed().choices.begin(), option.allowed().choices.end());
  if (now.is_boolean()) values = {!now.get<bool>()};
  if (now.is_number_integer()) values = {now.get<int64_t>() + 1, now.get<int64_t>() + 2};
  if (now.is_number_float()) values = {now.get<double>() * 0.75 + 0.0625, now.get<double>() + 0.5};
  if (now.is_null()) values = {2, 0.5, Description::object(), {{"num_features", kWidth}}};
  if (option.name() == std::string("learn")) {
    values = {"threshold",
              "decay",
              Description::array({"gain", "v_rest"}),
              {{"option", "threshold"}, {"per", "neuron"}}};
  }
  if (option.values()) {  // one for each neuron
    const double typical = option.values()->tensor().mean().item<double>();
    values.push_back(encode(Values(typical + at::linspace(0.01, 0.06, kWidth, at::kDouble))));
  }
  std::erase(values, now);
  return values;
}

Description as_block(const Description& module) {
  const auto attempt = [&](const Shape& taken, bool after_neurons) -> Description {
    auto layers = Description::array();
    if (taken != Shape(kWidth)) {
      layers = {linear(kWidth, taken.numel()), {{"type", "Unflatten"}, {"shape", encode(taken)}}};
    }
    if (after_neurons) layers.push_back({{"type", "LIF"}, {"shape", kWidth}});
    layers.push_back(module);
    const auto chain = [&]() -> Description {
      if (layers.size() == 1) return module;
      return {{"type", "Sequential"}, {"layers", layers}};
    };
    const Tensor output = drive(*module_types().create(chain()), torch::rand({2, 3, kWidth}));
    if (output.dim() > 3) layers.push_back({{"type", "Flatten"}});
    const int64_t given = output[0][0].numel();
    if (given != kWidth) layers.push_back(linear(given, kWidth));
    return chain();
  };
  std::optional<Shape> own;
  if (refusal([&] { own = module_types().create(module)->input_shape(); })) return nullptr;
  const std::pair<Shape, bool> settings[] = {
      {own.value_or(kWidth), false}, {{2, 4, 5}, false}, {{2, 5}, false}, {kWidth, true}};
  Description block;
  for (const auto& setting : settings) {
    if (!refusal([&] { block = attempt(setting.first, setting.second); })) break;
  }
  return block;
}

Description random_block(Seeded& draw) {
  const std::string type = draw.chance(0.3) ? draw.pick({"LIF", "LIF", "CubaLIF", "BatchNorm"})
                                            : draw.pick(module_types().types()).first;
  const Description block = as_block(varied(draw, square_example(type)));
  return block.is_null() ? as_block(square_example(type)) : block;
}

Description random_connection(Seeded& draw) {
  Description connection = square_example(draw.pick(connection_types()));
  connection.erase("delay");
  connection.erase("max_delay");
  connection["init"] = {{"type", "uniform"}, {"low", -0.4}, {"high", 0.6}};
  connection.update(draw.pick<Description>({Description::object(),
                                            Description::object(),
                                            {{"delay", 1}},
                                            {{"delay", 1}, {"max_delay", 3}},
                                            {{"delay_ms", 2}},
                                            {{"delay_ms", 1}, {"max_delay_ms", 3}}}));
  return connection;
}

RandomNetwork::RandomNetwork(Seeded& draw) : network(NetworkOptions().exact(draw.chance(0.5))) {
  for (int64_t size = 2 + draw.below(4); std::ssize(populations) < size;) {
    const std::string name = concat("p", populations.size());
    if (!populations.empty() && draw.chance(0.03)) {
      network->add(name, torch::nn::Linear(kWidth, kWidth));
    } else if (!populations.empty() && draw.chance(0.04)) {
      network->add(name, std::make_shared<Residual>());
    } else {
      network->add(name, module_types().create(random_block(draw)));
    }
    const auto* added = find_module(*network, name).as<Module>();
    if (!populations.empty() && (!added || !added->ports().empty())) {
      if (draw.chance(0.25)) {
        network->link(draw.pick(populations), name);
      } else {
        connect(draw, draw.pick(populations), name);
      }
    }
    populations.push_back(name);
    while (draw.chance(0.4)) {
      const std::string from = draw.pick(populations);
      connect(draw, from, draw.pick(populations));
    }
  }
}

void RandomNetwork::connect(Seeded& draw, const std::string& from, const std::string& to) {
  const auto* target = find_module(*network, to).as<Module>();
  const auto ports = target ? target->ports() : std::vector<std::string>{""};
  if (ports.empty()) return;
  const auto connection = module_types().create(random_connection(draw));
  connections.push_back(concat("c", connections.size()));
  network->connect(connections.back(), from, to, connection, draw.pick(ports));
}

NamedInputs RandomNetwork::inputs(int64_t steps, int64_t batch) const {
  NamedInputs all;
  for (const std::string& name : populations) {
    const auto* member = find_module(*network.ptr(), name).as<Module>();
    if (member && member->ports().empty()) continue;
    all.emplace_back(name, torch::rand({steps, batch, kWidth}));
  }
  return all;
}

Tensor RandomNetwork::run(Module& copy, NamedInputs inputs, std::optional<int64_t> steps) const {
  for (auto& [name, input] : inputs) input = input.to(copy.placement().device);
  if (inputs.empty() && !steps) steps = 3;
  return torch::cat(copy.run(inputs, populations, steps).values(), -1).cpu();
}

std::string RandomNetwork::text() const { return concat(network); }

}  // namespace snn::test
