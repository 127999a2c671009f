#pragma once

#include "exchange.h"
#include "graph.h"

namespace snn {

/// The plan by which a module runs. Stretches of the graph without cycles or plasticity advance a
/// module at a time, each through all the steps; the others advance a step at a time.
class Executor {
 public:
  Executor(Module& root, const NamedInputs& inputs);

  /// Whether the plan still holds, and is for these inputs.
  bool fits(const NamedInputs& inputs) const;

  /// Inputs are `[T, B, ...]`, or `[B, ...]` where `steps` is given.
  std::vector<Tensor> run(const NamedInputs& inputs, const std::vector<std::string>& outputs,
                          std::optional<int64_t> steps);

  static inline bool profiling = false;

 private:
  struct Slot {
    Module* module = nullptr;  // null for an input
    std::string path;
    std::vector<Slot*> sources;  // for each port, or null
    std::optional<int64_t> chosen_lag;
    bool internal = false, spiking = false;
    bool feedback = false;  // it gets its input as the step ends...
    bool bundled = false;   // ...or, from other processes, every few steps
    const Slot* watched = nullptr;
    const Slot* last_reader = nullptr;

    // For one call:
    bool wanted = false;
    Shape shape;         // empty until it is known
    SignalPtr whole;     // all steps
    SignalPtr now;       // one step, in a stepwise stage
    SignalPtr gathered;  // one step of all processes
    std::vector<const SignalPtr*> whole_ports, now_ports;
  };
  struct Span {
    size_t first, last;
  };

  std::vector<Span> stepwise_spans() const;
  void begin(int64_t batch);
  void prepare(Slot& slot);
  void advance(int64_t steps, const std::vector<Span>& spans);
  void run_block(Slot& slot, int64_t steps);
  void run_stepwise(Span span, int64_t steps);
  void send_bundle(const std::vector<Slot*>& receivers, bool last_step);
  void execute(Slot& slot, Ports inputs, SignalPtr& output, int64_t steps);
  SignalPtr receive(const Tensor& input) const;
  SignalPtr new_signal(const Slot& slot, int64_t steps) const;
  void end();

  Module& root_;
  Graph graph_;
  int64_t revision_;
  std::vector<std::string> input_names_;
  std::vector<Slot> slots_;       // in the order of a step
  std::vector<size_t> position_;  // of each node of the graph
  std::vector<size_t> inputs_;    // their slots

  int64_t batch_ = 0;
  size_t prepared_ = 0;
  Tape* tape_ = nullptr;
  bool divided_ = false;
  Exchange exchange_;
  int64_t bundled_steps_ = 0;
};

}  // namespace snn
