#pragma once

#include <fstream>

#include "snn/core/cpu.h"
#include "snn/core/module.h"
#include "snn/learning/rule.h"
#include "snn/modules/monitors.h"
#include "support.h"

namespace snn::test {

/// Builds a module from JSON.
inline std::shared_ptr<Module> build(const std::string& json) {
  return module_types().create(Description::parse(json));
}

inline Tensor random_spikes(at::IntArrayRef sizes, double rate = 0.3) {
  return (torch::rand(sizes) < rate).to(torch::kFloat32);
}

inline testing::AssertionResult close(const Tensor& given, const Tensor& expected,
                                      double tolerance) {
  if (!given.defined() || given.sizes() != expected.sizes()) {
    return testing::AssertionFailure()
           << "shape " << (given.defined() ? concat(given.sizes()) : "undefined") << ", expected "
           << expected.sizes();
  }
  if (given.numel() == 0) return testing::AssertionSuccess();
  const auto error =
      (given.cpu().to(at::kDouble) - expected.cpu().to(at::kDouble)).abs().max().item<double>();
  if (error <= tolerance) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "differs by " << error << ", allowed " << tolerance;
}

inline testing::AssertionResult same(const Tensor& given, const Tensor& expected) {
  return close(given, expected, 0);
}

/// Runs `check` on each SIMD target that this machine has.
template <class Check>
void on_every_target(const Check& check) {
  const std::string before = cpu::simd_target();
  for (const auto& target : cpu::simd_targets()) {
    SCOPED_TRACE(target);
    cpu::set_simd_target(target);
    check();
  }
  cpu::set_simd_target(before);
}

/// Runs a module on `[T, B, ...]`, or for T steps if it takes no input.
inline Tensor drive(Module& module, const Tensor& input) {
  return module.ports().empty() ? module.run(input.size(0))
                                : module.run(input.to(module.placement().device));
}

/// A module that can take a sample in several calls, which a residual block's norms over time allow
/// only in eval mode.
inline std::shared_ptr<Module> steppable(const Description& description) {
  auto module = module_types().create(description);
  if (description["type"] == "SEWBlock") module->eval();
  return module;
}

/// A maker of equal networks around a registered type's example, and an input that they take.
inline std::pair<std::function<std::shared_ptr<Module>()>, Tensor> example_network(
    const std::string& type) {
  auto example = Description::parse(module_types().types().at(type).example);
  example["type"] = type;
  const auto make = [example] {
    torch::manual_seed(7);
    auto module = steppable(example);
    if (!dynamic_cast<Monitor*>(module.get())) return module;
    return module_types().create(
        {{"type", "Sequential"}, {"layers", {{{"type", "LIF"}}, example}}});
  };
  const bool image = type.find("2d") != std::string::npos || type == "SEWBlock";
  const Shape shape = make()->input_shape().value_or(image              ? Shape{2, 6, 5}
                                                     : type == "Conv1d" ? Shape{2, 7}
                                                                        : Shape(6));
  return {make, torch::rand(shape.after({11, 3})) * random_spikes(shape.after({11, 3}), 0.7)};
}

/// Every registered local rule, on every kind of connection.
inline void for_each_local_rule(
    const std::function<
        void(const std::function<std::pair<std::shared_ptr<Module>, std::shared_ptr<Rule>>()>&,
             const Shape&)>& check) {
  const std::vector<std::pair<std::string, Shape>> connections = {
      {R"("Linear", "in_features": 9, "out_features": 19)", 9},
      {R"("Linear", "in_features": 9, "out_features": 19, "max_delay": 2)", 9},
      {R"("Lateral", "features": 9, "delay": 1)", 9},
      {R"("Sparse", "in_features": 9, "out_features": 19, "in_degree": 5, "max_delay": 3)", 9},
      {R"("Conv1d", "in_channels": 2, "out_channels": 4, "groups": 2, "kernel_size": 2, "stride": 2, "padding": 1)",
       {2, 5}},
      {R"("Conv2d", "in_channels": 2, "out_channels": 4, "groups": 2, "kernel_size": 2, "stride": 2, "padding": 1, "max_delay": 1)",
       {2, 4, 5}}};
  for (const auto& type : rule_types().types()) {
    auto rule = Description::parse(type.second.example);
    const auto options = type.second.options()->describe();
    if (!options.contains("reduction")) continue;
    rule["type"] = type.first;
    for (const auto& connection : connections) {
      const bool image = connection.second.is_image();
      const bool line = connection.second.size() == 2;
      if ((image || line) && type.first == "RSTDP") continue;  // its neurons are a row of classes
      SCOPED_TRACE(type.first + " on " + connection.first);
      check(
          [&] {
            torch::manual_seed(5);
            const int64_t targets = connection.first.find("Lateral") == 1 ? 9 : 19;
            const auto net = build(concat(
                R"({"type": "Layer", "connection": {"type": )", connection.first,
                R"(, "init": {"type": "uniform", "high": 0.5}}, "neuron": {"type": "LIF", "threshold": 0.8, "shape": )",
                image  ? "[4, 3, 3]"
                : line ? "[4, 3]"
                       : concat(targets),
                "}}"));
            const auto attached = rule_types().create(rule, *net);
            attached->set_target(1);
            return std::pair(net, attached);
          },
          connection.second);
    }
  }
}

/// The cases of a file in tests/data/golden.
inline Description golden(const std::string& name) {
  return Description::parse(std::ifstream(fixture("golden/" + name + ".json")))["cases"];
}

inline Tensor tensor_of(const Description& stored) {
  return torch::tensor(stored["data"].get<std::vector<float>>())
      .view(stored["shape"].get<std::vector<int64_t>>());
}

/// Sets a module's weights from a golden case, which must name them all.
inline void load_golden(torch::nn::Module& module, const Description& weights) {
  size_t loaded = 0;
  for (const auto& entry : state_entries(module)) {
    if (entry.lifetime > Lifetime::persistent) continue;
    ASSERT_TRUE(weights.contains(entry.name)) << entry.name;
    const Tensor value = tensor_of(weights[entry.name]);
    ASSERT_EQ(entry.check(value), "") << entry.name;
    entry.set(value);
    ++loaded;
  }
  EXPECT_EQ(loaded, weights.size());
}

/// PySNN's trace parameters as our options.
inline Description pysnn_trace(const Description& params) {
  const std::string form = params.value("update_type", "exponential");
  return {{form == "linear" ? "decay" : "tau", params["tau_t"]},
          {"gain", params["alpha_t"]},
          {"form", form}};
}

/// A PySNN neuron as our description.
inline Description pysnn_neuron(const std::string& model, const Description& params) {
  Description neuron = {{"type", model.substr(0, model.find("Neuron"))},
                        {"dt", params["dt"]},
                        {"trace", pysnn_trace(params)}};
  if (model == "Input") return neuron;
  const std::string form = params.value("update_type", "exponential");
  neuron.update(
      {{"threshold", params["thresh"]},
       {"v_rest", params["v_rest"]},
       {"gain", params["alpha_v"]},
       {"inclusive", true},
       {"refractory", params["duration_refrac"].get<double>() / params["dt"].get<double>()}});
  const std::string leak = form == "linear" ? "decay" : "tau";
  if (params.contains("tau_v")) neuron.update({{leak, params["tau_v"]}, {"form", form}});
  if (params.contains("tau_thresh")) {
    neuron.update({{"threshold_" + leak, params["tau_thresh"]},
                   {"threshold_gain", params["alpha_thresh"]},
                   {"threshold_rest", 0}});
  }
  return neuron;
}

}  // namespace snn::test
