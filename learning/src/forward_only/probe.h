#pragma once

#include "graph.h"
#include "rule_kernels.h"

namespace snn {

/// The end of a layer, where node perturbation adds its noise and later the error signal. All
/// tensors are `[steps, B, width]` in the order of a signal's rows; one step stands for all.
class Probe {
 public:
  /// One for each layer of the graph that has parameters.
  static std::vector<Probe> all_of(const Graph& graph);

  Module* module;
  std::string path;
  /// Whether this is the network's output, and whether any spikes come after it.
  bool is_output, meets_spikes;
  /// The modules with parameters whose error signal enters here.
  std::vector<Module*> learners = {};
  /// `[outputs, shape...]`: how the outputs follow its activity, on average.
  Tensor feedback = {};

  bool learns() const { return !std::ranges::all_of(learners, &Module::frozen); }
  const Shape& shape() const { return shape_; }

  /// Adds sigma xi to its output in the next pass. The signs xi are drawn for each of its
  /// `fresh_steps`, or else once, and are 0 where a ReLU is off.
  void perturb(const device::Direction& signs, double sigma, std::optional<int64_t> fresh_steps);
  /// Ends that, and returns xi: of each step, or its mean.
  Tensor take_noise();

  /// Keeps its output in the next pass, and lets no gradient come back to it from later layers.
  void record();
  /// Ends that, and gives the output its gradient in each step, unless that is undefined.
  void give_error(const Tensor& delta);

  /// The pass begins at this step of `module`.
  void start_at(int64_t step) {
    start_ = step;
    done_ = 0;
  }
  /// Called with each output of `module`.
  void see(const SignalPtr& output);

 private:
  struct Noise {
    device::Direction signs;
    double sigma;
    int64_t steps;  // of xi
    Tensor xi = {};
    Tensor applied = {};  // in each step, or in all together if xi has one
  };
  /// Steps of a pass. The signal has as many, or one that stands for them all.
  struct Stretch {
    SignalPtr signal;
    int64_t first, steps;
  };

  Probe(const Graph& graph, size_t node);
  void add_noise(const Stretch& stretch);

  Shape shape_;
  int64_t start_ = 0, done_ = 0;  // the module's step at the start of the pass, and steps since
  std::optional<Noise> noise_;
  std::optional<std::vector<Stretch>> recorded_;
  Tensor scratch_;
};

}  // namespace snn
