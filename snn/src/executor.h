#pragma once

#include "cores.h"
#include "exchange.h"
#include "plan.h"

namespace snn {

/// Runs a plan, and holds the signals of the call in progress.
class Executor : public std::enable_shared_from_this<Executor> {
 public:
  Executor(Module& root, Plan plan);

  const Plan& plan() const { return plan_; }

  /// Inputs are `[T, B, ...]`, or `[B, ...]` where `steps` is given.
  std::vector<Tensor> run(const NamedInputs& inputs, const std::vector<std::string>& outputs,
                          std::optional<int64_t> steps, bool single_step);

  static inline bool profiling = false;
  /// Tests switch this off, to compare with one step after another.
  static inline bool runs_in_ranges = true;

 private:
  /// A stage, with its signals.
  struct Slot {
    const Plan::Stage* stage = nullptr;
    Module* module = nullptr;    // null for an input
    std::vector<Slot*> sources;  // for each port, or null
    std::vector<const SignalPtr*> whole_ports, now_ports;
    bool stateless = false;  // it is no member, so nothing resets or moves it

    bool wanted = false;          // by the caller
    bool differentiable = false;  // its output has needed a gradient
    bool listed = false;          // among the senders of a bundle
    Shape shape;                  // empty until it is known
    SignalPtr whole;              // all steps of a block
    SignalPtr now;                // one step, in a segment
    SignalPtr gathered;           // one step of all processes
    SignalPtr kept;               // the output of a single step, whose memory serves the next call
  };

  struct Recomputation;
  class RangeRunner;

  void claim();
  std::pair<int64_t, int64_t> check_inputs(const NamedInputs& inputs, std::optional<int64_t> steps);
  void choose_tape();
  void begin(int64_t batch);
  bool check_whole_sequences(bool single_step) const;
  void prepare(Slot& slot);
  int64_t block_steps() const;
  SignalPtr receive(const Tensor& input, bool is_static, int64_t first, int64_t count) const;
  std::vector<Tensor> run_blocks(const NamedInputs& inputs, bool is_static, int64_t steps,
                                 int64_t batch, bool single_step,
                                 const std::vector<std::string>& outputs);
  /// The same for a tape that keeps only the state between blocks. See recompute.cpp.
  std::vector<Tensor> run_for_recomputing(const NamedInputs& inputs, bool is_static, int64_t steps,
                                          int64_t batch, const std::vector<std::string>& outputs);
  void advance(int64_t steps);
  void run_block(Slot& slot, int64_t steps);
  void run_segment(const Plan::Segment& segment, int64_t steps);
  bool run_feedback(const Plan::Segment& segment, int64_t steps);
  void send_bundle(const std::vector<size_t>& receivers, bool last_step);
  void execute(Slot& slot, Ports inputs, SignalPtr& output, int64_t steps);
  void note_steps(Slot& slot, const SignalPtr& output, int64_t steps);
  void process_on_tape(Slot& slot, Ports inputs, SignalPtr& output);
  SignalPtr whole_output(const Slot& slot, int64_t steps);
  SignalPtr new_signal(const Slot& slot, int64_t steps) const;
  SignalPtr output_signal(Slot& slot, int64_t steps);
  static void recycle(SignalPtr& kept);
  void end(bool finished);

  Module& root_;
  Plan plan_;
  std::vector<Slot> slots_;
  cpu::SharingTrial trial_;  // of single steps

  // For one call:
  int64_t batch_ = 0;
  size_t claimed_ = 0, prepared_ = 0;  // slots so far
  bool deterministic_ = false;         // whether any module is exact on a device
  bool advanced_ = false;              // whether any module has taken a step
  bool out_of_order_ = false;          // stages, so that a signal may outlast its last reader
  bool forgetting_ = false;            // steps that will be computed again
  bool recomputing_ = false;           // steps that observers have seen already
  std::shared_ptr<Tape> tape_;         // null unless it records
  Exchange exchange_;
  int64_t bundled_steps_ = 0;
};

}  // namespace snn
