#pragma once

#include <fstream>

#include "snn/core/cpu.h"
#include "snn/core/module.h"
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
