#include "starter/starter_networks.h"

#include <algorithm>
#include <cmath>
#include <iomanip>

namespace snn {
namespace {

constexpr int64_t kFewSamples = 1000;

// The same data must give the same config on every machine, so time is estimated, not measured.
int64_t affordable_epochs(const StarterTask& task, double seconds_per_sample, int64_t most) {
  constexpr double kSeconds = 100;
  return std::clamp<int64_t>(
      std::llround(kSeconds / (seconds_per_sample * static_cast<double>(task.samples))), 3, most);
}

std::string linear_yaml(int64_t in, int64_t out, const std::string& more = "") {
  return concat("{type: Linear, in_features: ", in, ", out_features: ", out, more, "}");
}

// Sparse inputs need larger weights to make anything fire.
std::string gain_yaml(const StarterTask& task) {
  const double gain = std::clamp(1 / std::max(task.input_scale, 1e-9), 1.0, 10.0);
  return gain < 1.5 ? "" : concat(", init: {gain: ", std::lround(gain), "}");
}

std::string indented(const std::string& lines, size_t spaces) {
  std::string text;
  std::istringstream in(lines);
  for (std::string line; std::getline(in, line);) text += std::string(spaces, ' ') + line + '\n';
  return text;
}

std::string chain_yaml(const std::string& layers) {
  return "  type: Sequential\n  layers:\n" + indented(layers, 4);
}

// The spiking layers then only have to learn what a linear model cannot.
std::string beside_a_direct_path(const StarterTask& task, const std::string& layers) {
  return concat(
      "  type: Network\n  modules:\n    input: {type: DirectEncoder}\n    hidden:\n      type: "
      "Sequential\n      from: input\n      to: output\n      layers:\n",
      indented(layers, 8), "    direct: ",
      linear_yaml(task.input.numel(), task.outputs, ", weight: 0, from: input, to: output"),
      "\n    output: {type: LI, shape: ", task.outputs, ", decay: 0}\n  output: output\n");
}

StarterNetwork for_vectors(const StarterTask& task) {
  constexpr int64_t kSteps = 8;
  const bool few = task.samples < kFewSamples;
  const int64_t hidden = few                               ? 64
                         : task.samples < 10 * kFewSamples ? 128
                                                           : 256,
                inputs = task.input.numel();
  const std::string layers =
      concat("- type: Layer\n  connection: ", linear_yaml(inputs, hidden),
             "\n  neuron: {type: LIF, decay: 0.9}\n", "- {type: Dropout, p: ", few ? 0.5 : 0.2,
             "}\n- ", linear_yaml(hidden, task.outputs, ", init: {gain: 0.1}"), "\n");
  const double seconds =
      2e-5 + 2e-10 * static_cast<double>(hidden * (inputs + kSteps * task.outputs));
  return {.summary = concat(hidden, " spiking neurons beside a linear path"),
          .yaml = beside_a_direct_path(task, layers),
          .shown_steps = kSteps,
          .batch_size = task.samples < 10 * kFewSamples ? 32 : 128,
          // A tiny table needs more epochs for a few hundred updates.
          .epochs =
              affordable_epochs(task, seconds, std::clamp<int64_t>(16'000 / task.samples, 40, 200)),
          .lr = few ? 0.001 : 0.003,
          .direct_lr = inputs > 200 ? 0.003 : 0.02};
}

StarterNetwork for_sequences(const StarterTask& task) {
  const int64_t inputs = task.input.numel(), hidden = task.per_step      ? (inputs < 16 ? 64 : 128)
                                                      : task.steps <= 16 ? 512
                                                                         : 128;
  // With a target in each step, the memory has to be in the neurons. Otherwise the loss averages
  // all steps.
  const char* memory = task.per_step ? "decay: 0.97, threshold_decay: 0.98" : "decay: 0.8";
  const std::string layers = concat(
      "- ", linear_yaml(inputs, hidden, ", name: input" + gain_yaml(task)),
      "\n- type: Network\n  name: recurrent\n  modules:\n",
      "    # A low surrogate keeps gradients from growing around the loop.\n",
      "    cells: {type: AdaptiveLIF, shape: ", hidden, ", ", memory, ", surrogate_height: 0.3}\n",
      "    loop: {type: Linear, from: cells, to: cells, bias: false, init: {gain: 0.3}}\n",
      task.per_step || task.numbers ? "" : "- {type: Dropout, p: 0.2}\n",
      "- type: Layer\n  name: readout\n  connection: ", linear_yaml(hidden, task.outputs),
      "\n  neuron: {type: LI, decay: 0.8, gain: 0.2}\n");
  const double seconds =
      2e-5 + static_cast<double>(task.steps) *
                 (2e-6 + 1e-10 * static_cast<double>(hidden * (hidden + inputs + task.outputs)));
  return {.summary = concat(hidden, " recurrent adaptive neurons",
                            task.numbers ? " beside a linear path" : ""),
          .yaml = task.numbers ? beside_a_direct_path(task, layers) : chain_yaml(layers),
          .batch_size = task.per_step ? 16 : 32,
          .epochs = affordable_epochs(task, seconds, task.samples < kFewSamples ? 200 : 100),
          .lr = hidden > 128 ? 0.005 : 0.01,
          .label_smoothing = task.per_step ? 0 : 0.1,
          .recurrent = true};
}

// Each layer halves the picture, until it is at most 5 pixels across.
StarterNetwork for_pictures(const StarterTask& task) {
  constexpr int64_t kSteps = 2;
  const bool frames = task.steps > 0;
  int64_t channels = task.input[0], height = task.input[1], width = task.input[2], depth = 0;
  std::string layers;
  double seconds = 2e-5;
  do {
    const int64_t filters = std::min<int64_t>((frames ? 16 : 32) << depth, 128);
    const bool pooled = std::min(height, width) > 3;
    layers += concat("- type: Layer\n  name: conv", ++depth,
                     "\n  connection: {type: Conv2d, in_channels: ", channels,
                     ", out_channels: ", filters,
                     ", kernel_size: 3, padding: 1, bias: false}\n  between: [",
                     pooled ? "{type: MaxPool2d, kernel_size: 2}, " : "",
                     "{type: BatchNorm, num_features: ", filters,
                     ", over_time: true}]\n  neuron: {type: LIF, decay: 0.5}\n");
    seconds += static_cast<double>((frames ? task.steps : kSteps) * height * width * filters) *
               (2.5e-9 + 3e-11 * static_cast<double>(9 * channels));
    channels = filters;
    if (pooled) height /= 2, width /= 2;
  } while (std::min(height, width) > 5);
  layers += concat("- {type: Flatten}\n- type: Layer\n  name: readout\n  connection: ",
                   linear_yaml(channels * height * width, task.outputs,
                               task.numbers ? ", init: {gain: 0.1}" : ""),
                   "\n  neuron: {type: LI, decay: 0}\n");
  return {.summary =
              concat(depth, " spiking convolution", depth > 1 ? "s" : "", " and a linear readout"),
          .yaml = chain_yaml(layers),
          .shown_steps = frames ? 0 : kSteps,
          .batch_size = task.samples < 500    ? 16
                        : task.samples < 5000 ? 32
                                              : 64,
          .epochs = affordable_epochs(task, seconds, 40),
          .lr = task.numbers ? 0.001 : 0.003};
}

}  // namespace

StarterNetwork starter_network(const StarterTask& task) {
  return task.input.is_image() ? for_pictures(task)
         : task.steps > 0      ? for_sequences(task)
                               : for_vectors(task);
}

}  // namespace snn
