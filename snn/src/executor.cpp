#include "executor.h"

#include <c10/core/DeviceGuard.h>
#include <c10/util/ScopeExit.h>

#include <chrono>

#include "determinism.h"
#include "internals.h"
#include "lineage.h"
#include "range_runner.h"
#include "snn/core/cpu.h"
#include "snn/core/network.h"
#include "tensor_memory.h"
#include "transfers.h"

namespace snn {
namespace {

// A long run is cut into blocks of at most this many entries per signal.
constexpr int64_t kBlockEntries = int64_t{1} << 24;

const SignalPtr kNoSignal;

// One step, broadcast over time.
SignalPtr hold(const SignalPtr& step, int64_t steps) {
  if (steps == 1) return step;
  auto held = std::make_shared<Signal>(step, steps);
  held->needs_gradient = step->needs_gradient;
  return held;
}

// State that was made under InferenceMode cannot be written to outside it.
void leave_inference_mode(Module& module) {
  for (const StateEntry& entry : module.declared_state()) {
    if (entry.lifetime < Lifetime::progress) continue;
    if (const Tensor value = entry.get(); value.is_inference()) entry.set(value.clone());
  }
}

}  // namespace

Executor::Executor(Module& root, Plan plan)
    : root_(root), plan_(std::move(plan)), slots_(plan_.stages().size()) {
  for (size_t at = 0; at < slots_.size(); ++at) {
    const Plan::Stage& stage = plan_.stages()[at];
    Slot& slot = slots_[at];
    slot.stage = &stage;
    slot.module = stage.module;
    if (!slot.module) continue;
    slot.stateless = stage.inserted || detail::wraps_torch_module(*slot.module);
    for (const size_t position : stage.sources) {
      Slot* source = position == Plan::kNone ? nullptr : &slots_[position];
      const bool present = source && position < at && !stage.bundled;
      slot.sources.push_back(source);
      slot.whole_ports.push_back(present ? &source->whole : &kNoSignal);
      slot.now_ports.push_back(present ? &source->now : &kNoSignal);
    }
    if (!slot.module->autonomous() &&
        std::ranges::count(slot.sources, nullptr) == std::ssize(slot.sources)) {
      throw Error(slot.module->label(), " has no input; connect something to it, or pass one");
    }
  }
}

// Returns the steps and the batch size, which is 0 without inputs.
std::pair<int64_t, int64_t> Executor::check_inputs(const NamedInputs& inputs,
                                                   std::optional<int64_t> static_steps) {
  const int64_t axes = static_steps ? 1 : 2;
  int64_t steps = static_steps.value_or(0), batch = 0;
  for (size_t i = 0; i < inputs.size(); ++i) {
    const Tensor& input = inputs[i].second;
    Slot& slot = slots_[plan_.input(i)];
    if (!input.defined() || input.is_complex() || input.layout() != at::kStrided) {
      throw Error(root_.label(), " takes dense tensors of real numbers, but its input is ",
                  input.defined() ? input.toString() : "undefined", "; convert it");
    }
    if (input.dim() <= axes || input.numel() == 0) {
      throw ShapeError(root_.label(), " takes ", static_steps ? "[B, ...]" : "[T, B, ...]",
                       " in this call, but got ", input.sizes());
    }
    if (input.device() != root_.placement().device) {
      throw Error(slots_[slot.stage->last_reader].module->label(), " is on ",
                  root_.placement().device, ", but its input is on ", input.device(),
                  "; move one of them with to()");
    }
    if (i > 0 && input.sizes().slice(0, axes) != inputs[0].second.sizes().slice(0, axes)) {
      throw ShapeError("the inputs '", inputs[0].first, "' and '", inputs[i].first, "' differ in ",
                       "steps or batch size: ", inputs[0].second.sizes(), " and ", input.sizes());
    }
    if (!static_steps) steps = input.size(0);
    batch = input.size(axes - 1);
    slot.shape = input.sizes().slice(axes);
  }
  if (steps < 1) throw Error("a run takes at least one step, not ", steps);
  return {steps, batch};
}

// A BPTT rule on the root covers members that joined later too. One on a member covers only that.
void Executor::choose_tape() {
  const std::shared_ptr<Tape> covering = Internals::tape_of(root_);
  if (covering) covering->pause_if_unused();
  if (root_.tape()) tape_ = covering;
  for (const Slot& slot : slots_) {
    if (!slot.module || slot.stateless) continue;
    Module& module = *slot.module;
    if (covering && module.tape_ != covering && !Internals::tape_of(module)) {
      for_each_spiking(module, [&](Module& joined) { joined.tape_ = covering; });
    }
    if (!module.tape_ || module.tape_ == tape_ || !module.tape()) continue;
    if (tape_) {
      throw Error(module.label(), " has another BPTT rule than the rest of its network; build one ",
                  "rule on the whole network, or switch one off with set_learning(false)");
    }
    tape_ = module.tape_;
  }
  if (tape_ && plan_.partitioned()) {
    throw Error("backpropagation cannot run through a network that is divided among processes");
  }
}

// Checks all that can be checked before any state changes.
void Executor::begin(int64_t batch) {
  const bool inference = c10::InferenceMode::is_enabled();
  deterministic_ = exact_on_device(root_);
  for (const Slot& slot : slots_) {
    if (!slot.module) continue;
    Module& module = *slot.module;
    deterministic_ |= exact_on_device(module);
    if (slot.stateless) {
      if (slot.stage->inserted) module.move_declared_state(root_.placement());
      module.tape_ = tape_;
      module.clock_ = {};
    }
    if (module.interrupted_) {
      throw Error("a call of ", module.label(), " was ended halfway by an exception, so the ",
                  "network's layers are at different steps; call reset_state()");
    }
    if (batch == 0) batch = module.clock_.batch;
    if (module.clock_.batch != 0 && module.clock_.batch != batch) {
      throw ShapeError(module.label(), " is running a batch of ", module.clock_.batch, ", but got ",
                       batch, "; call reset_state() before changing the batch size");
    }
    if (module.placement() != root_.placement()) {
      throw Error(module.label(), " is ", module.placement().dtype, " on ",
                  module.placement().device, ", but its network is ", root_.placement().dtype,
                  " on ", root_.placement().device, "; call to() on the whole network");
    }
    if (std::exchange(module.ran_in_inference_mode_, inference) && !inference) {
      leave_inference_mode(module);
    }
  }
  batch_ = std::max<int64_t>(batch, 1);
  // What follows a module of unknown output shape has to wait until that has run.
  for (prepared_ = 0; prepared_ < slots_.size();) {
    Slot& slot = slots_[prepared_];
    prepare(slot);
    if (slot.shape.empty()) break;
  }
  plan_.follow_rules();
  if (!tape_) return;
  tape_->deterministic_ |= deterministic_;
  tape_->threads_ = root_.threads();
}

// Returns whether any module needs the whole sequence, and throws if it cannot have it.
bool Executor::check_whole_sequences(bool single_step) const {
  bool any = false;
  auto segment = plan_.segments().begin();
  for (size_t at = 0; at < slots_.size(); ++at) {
    const Module* module = slots_[at].module;
    if (!module || !module->needs_whole_sequence()) continue;
    any = true;
    while (segment != plan_.segments().end() && segment->last < at) ++segment;
    if (segment != plan_.segments().end() && segment->first <= at) {
      throw Error(module->label(), " needs the whole sequence, but a cycle, a local rule or a ",
                  "state monitor makes it run a step at a time; move it out from between those");
    }
    if (single_step || module->clock_.step > 0) {
      throw Error(module->label(), " needs the whole sequence; pass all steps of a sample to one ",
                  "run(), and call reset_state() between samples");
    }
  }
  return any;
}

void Executor::prepare(Slot& slot) {
  ++prepared_;
  if (!slot.module) return;
  Module& module = *slot.module;
  const Plan::Stage& stage = *slot.stage;
  Shape input;
  c10::SmallVector<Shape, 4> shapes(slot.sources.size());
  for (size_t port = 0; port < slot.sources.size(); ++port) {
    const Slot* source = slot.sources[port];
    if (!source) continue;
    shapes[port] = source->shape;
    const std::optional<Shape>& own = stage.port_shapes[port];
    if (stage.recurrent && port == 0) {
      const auto declared = source->module->output_shape();
      input = declared.value_or(module.input_shape().value_or(Shape()));
      if (input.empty())
        throw ShapeError("'", source->stage->path, "' is on a cycle; give it a shape");
    } else if (own) {
      if (!own->empty()) module.expect_input(*own, source->shape);
      if (port == 0) input = source->shape;
    } else if (input.empty()) {
      input = source->shape;
    } else {
      module.expect_input(input, source->shape);
    }
  }
  Graph::announce(module, stage.chosen_lag, stage.feeders);
  const int64_t before = std::exchange(module.clock_.batch, batch_);
  try {
    module.note_port_shapes(shapes);
    slot.shape = module.prepare(input);
  } catch (...) {
    module.clock_.batch = before;
    throw;
  }
}

// The steps that fit into a block. Every process must arrive at the same number.
int64_t Executor::block_steps() const {
  // cuBLAS and cuDNN choose their kernels by size, which must not depend on the length of a call.
  if (deterministic_) return 1;
  int64_t widest = 1;
  for (size_t i = 0; i < prepared_; ++i) {
    const Module* module = slots_[i].module;
    if (slots_[i].stage->inserted) continue;
    widest = std::max(widest,
                      module && module->part() ? module->part()->whole : slots_[i].shape.numel());
  }
  return std::max<int64_t>(1, kBlockEntries / (batch_ * widest));
}

SignalPtr Executor::new_signal(const Slot& slot, int64_t steps) const {
  return std::make_shared<Signal>(steps, batch_, slot.shape, root_.placement());
}

// A stream's calls are short, and would spend a twentieth of their time on allocation.
SignalPtr Executor::output_signal(Slot& slot, int64_t steps) {
  if (steps > 1 || tape_ || slot.wanted || !root_.placement().native())
    return new_signal(slot, steps);
  const Signal* const kept = slot.kept.get();
  const bool fits =
      kept && kept->batch() == batch_ && kept->shape() == slot.shape &&
      slot.kept.use_count() == 1 &&
      (!kept->buffer_ || kept->data_buffer_.is_inference() == c10::InferenceMode::is_enabled());
  if (!fits) slot.kept = new_signal(slot, 1);
  return slot.kept;
}

// Makes a signal as new, or lets go of it if anybody else can see it or its memory.
void Executor::recycle(SignalPtr& kept) {
  if (kept.use_count() != 1) return kept.reset();
  kept->forget();
  kept->counts = kept->needs_values = kept->needs_gradient = kept->buffer_is_zero_ = false;
  const Tensor& rows = kept->data_buffer_;
  if (kept->gradient.defined() ||
      (rows.defined() && (rows.use_count() > 1 || rows.storage().use_count() > 1)))
    kept.reset();
}

// `process`, and then a check that the module has left the backward step that its inputs need.
void Executor::process_on_tape(Slot& slot, Ports inputs, SignalPtr& output) {
  Module& module = *slot.module;
  std::vector<SignalPtr> learning;
  size_t connected = 0;
  for (size_t port = 0; port < inputs.size(); ++port) {
    if (inputs[port]) ++connected;
    if (inputs[port] && inputs[port]->needs_gradient) learning.push_back(inputs[port]);
  }
  const auto process = [&] { module.process(inputs, output); };
  if (connected > 1 && !learning.empty() && !slot.stage->inserted) {
    tape_->expect_gradient_at_each(module, learning, output, process);
  } else {
    process();
  }
  for (size_t port = 0; port < inputs.size(); ++port) {
    if (inputs[port] != output) continue;
    output->needs_values = true;  // two slots hold it now, so neither may free it
    output->gradient_read_once_ = false;
    return;
  }
  const bool fed =
      !learning.empty() || (slot.stage->recurrent && tape_->follows(&module.clock_, false));
  if (fed && !output->needs_gradient) {
    tape_->refuse_gradient(
        output, module.tape() ? module.label() +
                                    " has no backward pass; call record() in its process(), with "
                                    "a derivative of zero if none is meant, or freeze what feeds it"
                              : module.label() +
                                    " is outside the BPTT rule that feeds it; build the rule on "
                                    "the whole network");
  }
  slot.differentiable |= output->needs_gradient;
}

// `output` has `steps` steps, or one that stands for them all.
void Executor::execute(Slot& slot, Ports inputs, SignalPtr& output, int64_t steps) {
  using Time = std::chrono::steady_clock;
  Module& module = *slot.module;
  const auto now = [this] {
    wait_for(root_.placement().device);
    return Time::now();
  };
  const auto start = profiling ? now() : Time::time_point();
  if (tape_) {
    process_on_tape(slot, inputs, output);
  } else {
    module.process(inputs, output);
  }
  note_steps(slot, output, steps);
  if (profiling) module.activity_.seconds += std::chrono::duration<double>(now() - start).count();
}

// Moves the module's clock on, counts its spikes, and tells its observers.
void Executor::note_steps(Slot& slot, const SignalPtr& output, int64_t steps) {
  Module& module = *slot.module;
  advanced_ = true;
  module.clock_.step += steps;
  if (slot.shape.empty()) slot.shape = output->shape();
  if (slot.stage->spiking && (output->native() || Internals::counts_activity(module))) {
    const int64_t repeats = steps == output->steps() ? 1 : steps;
    module.activity_.neuron_steps += repeats * output->rows() * output->width();
    if (output->native()) {
      module.activity_.spikes += repeats * output->activity();
    } else {
      const Tensor count = output->tensor().ne(0).sum();
      Tensor& total = module.device_spikes_;
      total = total.defined() ? total.add(count, repeats) : count * repeats;
    }
  }
  for (Observer* observer : module.observers_) {
    if (!recomputing_) observer->stepped(module, output);
  }
  if (forgetting_ && module.observed() && output->gradient.defined()) {
    throw Error("an observer of ", module.label(),
                " adds to its gradient, which BPTT would lose when ",
                "it computes the steps again; leave out the option recompute");
  }
  if (output->needs_values && module.observed()) output->gradient_read_once_ = false;
  if (output->needs_values && output->lazy()) output->data();
}

void Executor::run_block(Slot& slot, int64_t steps) {
  if (&slot >= slots_.data() + prepared_) prepare(slot);
  if (!slot.module) return;
  Module& module = *slot.module;
  const auto is_held = [](const SignalPtr* port) { return *port && (*port)->held(); };
  const auto is_varying = [](const SignalPtr* port) { return *port && !(*port)->held(); };
  const bool constant = std::ranges::any_of(slot.whole_ports, is_held) &&
                        std::ranges::none_of(slot.whole_ports, is_varying) && module.memoryless();
  SignalPtr output = constant ? new_signal(slot, 1) : output_signal(slot, steps);
  output->read_next = slot.stage->fused && !slot.wanted;
  if (constant) {
    // One step serves for all, and its operations count for each.
    c10::SmallVector<const SignalPtr*, 4> ports;
    for (const SignalPtr* port : slot.whole_ports) ports.push_back(*port ? &(*port)->held() : port);
    const int64_t before = module.activity_.operations;
    const Tensor device_before = std::exchange(module.device_operations_, {});
    execute(slot, Ports(ports), output, steps);
    module.activity_.operations += (steps - 1) * (module.activity_.operations - before);
    const Tensor on_device = std::exchange(module.device_operations_, device_before);
    if (on_device.defined()) Internals::count_operations(module, on_device * steps);
    output = hold(output, steps);
  } else {
    execute(slot, Ports(slot.whole_ports), output, steps);
  }
  slot.whole = std::move(output);
  if (out_of_order_) return;
  for (Slot* source : slot.sources) {
    if (!source || &slots_[source->stage->last_reader] != &slot || source->wanted) continue;
    // The tape holds every signal for its gradient, but few for their values.
    const SignalPtr done = std::move(source->whole);
    if (tape_ && done && !done->needs_values) done->release();
  }
}

void Executor::advance(int64_t steps) {
  const bool simulates = runs_in_ranges && steps >= detail::kFewestRangedSteps && batch_ == 1 &&
                         !tape_ && prepared_ == slots_.size() && root_.placement().native();
  size_t next = 0;
  for (const Plan::Segment& segment : plan_.segments()) {
    const auto runner = simulates ? RangeRunner::of(*this, segment, next) : nullptr;
    out_of_order_ = runner != nullptr;
    for (; next < segment.first; ++next) {
      if (!runner || !runner->takes(next)) run_block(slots_[next], steps);
    }
    if (runner) {
      runner->run(steps);
    } else if (!run_feedback(segment, steps)) {
      run_segment(segment, steps);
    }
    next = segment.last + 1;
  }
  out_of_order_ = false;
  for (; next < slots_.size(); ++next) run_block(slots_[next], steps);
}

// The signal for steps `[first, first + count)` of one of the caller's tensors.
SignalPtr Executor::receive(const Tensor& input, bool is_static, int64_t first,
                            int64_t count) const {
  const bool constant = is_static || input.stride(0) == 0;
  Tensor steps = is_static               ? input.unsqueeze(0)
                 : constant              ? input.narrow(0, 0, 1)
                 : count < input.size(0) ? input.narrow(0, first, count)
                                         : input;
  // cuBLAS also chooses by the alignment of memory, which would follow the step's place in a call.
  if (deterministic_ && !tape_) steps = steps.clone(at::MemoryFormat::Contiguous);
  const SignalPtr signal = tape_ ? tape_->receive(steps, root_.placement(), input)
                                 : std::make_shared<Signal>(steps, root_.placement());
  signal->needs_values = true;
  return constant ? hold(signal, count) : signal;
}

// A slot's output in the last block, gathered from all processes.
SignalPtr Executor::whole_output(const Slot& slot, int64_t steps) {
  const auto& part = slot.module->part();
  if (!part) return slot.whole;
  auto gathered = std::make_shared<Signal>(steps, batch_, part->whole, root_.placement());
  exchange_.gather(*slot.whole, *part, slot.stage->spiking, *gathered);
  return gathered;
}

void Executor::end(bool finished) {
  const bool interrupted = advanced_ && !finished;
  for (size_t at = 0; at < slots_.size(); ++at) {
    Slot& slot = slots_[at];
    slot.whole = slot.now = slot.gathered = nullptr;
    slot.wanted = slot.differentiable = slot.listed = false;
    if (!slot.module || at >= claimed_) continue;
    if (slot.stateless) slot.module->tape_ = nullptr;
    // A call that failed before its first step has not fixed the batch size.
    if (slot.module->clock_.step == 0) slot.module->clock_.batch = 0;
    if (interrupted && !slot.stateless) slot.module->interrupted_ = true;
    if (slot.module != &root_) Internals::unclaim(*slot.module);
  }
  // Readers first, since their signals may refer to those that they have read.
  for (auto slot = slots_.rbegin(); slot != slots_.rend(); ++slot) recycle(slot->kept);
  if (interrupted && tape_) tape_->clear();
  if (interrupted) exchange_ = {};
  tape_ = nullptr;
  claimed_ = bundled_steps_ = 0;
  advanced_ = forgetting_ = recomputing_ = false;
}

void Executor::claim() {
  for (; claimed_ < slots_.size(); ++claimed_) {
    Module* module = slots_[claimed_].module;
    if (module && module != &root_) Internals::claim(*module);
  }
}

std::vector<Tensor> Executor::run_blocks(const NamedInputs& inputs, bool is_static, int64_t steps,
                                         int64_t batch, bool single_step,
                                         const std::vector<std::string>& outputs) {
  begin(batch);
  const DeterministicOperators operators(deterministic_);
  const int64_t block = check_whole_sequences(single_step) || tape_ ? steps : block_steps();
  c10::SmallVector<Slot*, 4> wanted;
  for (const auto& name : outputs) wanted.push_back(&slots_[plan_.output(name)]);
  std::vector<Tensor> results(wanted.size());
  for (int64_t t = 0; t < steps; t += block) {
    const int64_t count = std::min(block, steps - t);
    for (size_t i = 0; i < inputs.size(); ++i) {
      slots_[plan_.input(i)].whole = receive(inputs[i].second, is_static, t, count);
    }
    advance(count);
    for (size_t i = 0; i < wanted.size(); ++i) {
      const bool sole = wanted[i]->whole.use_count() == 1;
      const SignalPtr signal = whole_output(*wanted[i], count);
      const Tensor& values = signal->tensor();
      const auto is_input = [&](const auto& input) { return values.is_alias_of(input.second); };
      if (count == steps && !tape_ && sole && values.is_contiguous() &&
          std::ranges::none_of(inputs, is_input)) {
        results[i] = values;
        continue;
      }
      std::optional<OrdinaryTensors> versioned;
      if (tape_) versioned.emplace();
      if (t == 0) results[i] = at::empty(signal->shape().after({steps, batch_}), values.options());
      copy_values(values, signal->shape(), results[i].narrow(0, t, count));
      if (tape_) tape_->publish(root_, outputs[i], signal, results[i]);
    }
  }
  return results;
}

std::vector<Tensor> Executor::run(const NamedInputs& inputs,
                                  const std::vector<std::string>& outputs,
                                  std::optional<int64_t> static_steps, bool single_step) {
  bool finished = false;
  const auto cleanup = c10::make_scope_exit([&] { end(finished); });
  const torch::NoGradGuard no_autograd;
  const c10::OptionalDeviceGuard guard(
      root_.placement().device.is_cuda() ? std::optional(root_.placement().device) : std::nullopt);
  claim();
  const auto [steps, batch] = check_inputs(inputs, static_steps);
  for (const auto& name : outputs) slots_[plan_.output(name)].wanted = true;
  choose_tape();
  const bool recomputes = tape_ && tape_->recompute_ > 0 && steps > tape_->recompute_;
  const bool is_static = static_steps.has_value();
  using Time = std::chrono::steady_clock;
  const bool on_trial = steps == 1 && root_.placement().native();
  const auto start = on_trial ? Time::now() : Time::time_point();
  const auto share_again = c10::make_scope_exit(
      [was =
           std::exchange(cpu::works_alone(), cpu::works_alone() || (on_trial && trial_.alone()))] {
        cpu::works_alone() = was;
      });
  std::vector<Tensor> results =
      recomputes ? run_for_recomputing(inputs, is_static, steps, batch, outputs)
                 : run_blocks(inputs, is_static, steps, batch, single_step, outputs);
  if (tape_) {
    if (slots_[plan_.output("")].module != &root_) tape_->note_call(root_, steps, false);
    for (const Slot& slot : slots_) {
      if (!slot.module || slot.stateless) continue;
      tape_->note_call(*slot.module, steps, slot.differentiable && !slot.module->memoryless());
    }
  }
  Lineage::note_call(root_, inputs, results, tape_.get());
  if (on_trial) trial_.note(std::chrono::duration<double>(Time::now() - start).count());
  finished = true;
  return results;
}

}  // namespace snn
