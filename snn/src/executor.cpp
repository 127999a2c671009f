#include "executor.h"

#include <c10/core/DeviceGuard.h>
#include <c10/util/ScopeExit.h>

#include <chrono>

#include "snn/core/cpu.h"

namespace snn {
namespace {

// A long run is cut into blocks of at most this many entries per signal.
constexpr int64_t kBlockEntries = int64_t{1} << 24;

const SignalPtr kNoSignal;

// On the tape, a step that was taken from a longer signal gives its gradient back...
void record_take(Tape& tape, const SignalPtr& whole, int64_t t, const SignalPtr& step) {
  step->needs_gradient = whole->needs_gradient;
  if (!step->needs_gradient) return;
  tape.record([&tape, whole, t, step] {
    Tensor& gathered = tape.adjoint(whole.get(), 0);
    if (!gathered.defined()) {
      gathered = empty_rows({whole->steps(), whole->batch()}, whole->shape(), whole->placement());
      gathered.zero_();
    }
    if (step->gradient.defined()) gathered.narrow(0, t, 1).copy_(step->gradient);
    if (t == 0) whole->add_gradient(std::exchange(gathered, {}));
  });
}

// ...and one that was put into a longer signal takes its gradient from there.
void record_put(Tape& tape, const SignalPtr& whole, int64_t t, const SignalPtr& step) {
  if (!step->needs_gradient) return;
  whole->needs_gradient = true;
  tape.record([whole, t, step] {
    if (whole->gradient.defined()) step->add_gradient(whole->gradient.narrow(0, t, 1));
  });
}

SignalPtr hold(const SignalPtr& step, int64_t steps) {
  if (steps == 1) return step;
  auto held = std::make_shared<Signal>(step, steps);
  held->needs_gradient = step->needs_gradient;
  return held;
}

}  // namespace

Executor::Executor(Module& root, const NamedInputs& inputs)
    : root_(root), graph_(root), revision_(Graph::revision()) {
  for (const auto& [name, tensor] : inputs) {
    // A lone module's inputs are named by its ports; a network's by "member" or "member:port".
    const size_t colon = name.find(':');
    const bool lone = graph_.nodes.front().module == &root;
    const std::string member = lone ? "" : name.substr(0, colon);
    const std::string port = lone ? name : colon == std::string::npos ? "" : name.substr(colon + 1);
    inputs_.push_back(graph_.add(name, nullptr));
    graph_.link(inputs_.back(), member, port);
    input_names_.push_back(name);
  }
  const auto order = graph_.schedule();
  slots_.resize(order.size());
  position_.resize(order.size());
  for (size_t i = 0; i < order.size(); ++i) position_[order[i]] = i;
  for (size_t& input : inputs_) input = position_[input];

  for (size_t i = 0; i < order.size(); ++i) {
    const auto& node = graph_.nodes[order[i]];
    Slot& slot = slots_[i];
    slot.module = node.module;
    slot.path = node.path;
    slot.chosen_lag = node.chosen_lag;
    if (!slot.module) continue;
    slot.internal = graph_.owns(slot.module);
    slot.spiking = slot.module->spiking();
    slot.bundled = graph_.receives_bundles(order[i]);
    if (node.watched) slot.watched = &slots_[position_[*node.watched]];
    divided_ |= slot.module->part() != nullptr;
    if (!slot.path.empty()) slot.module->path_ = slot.path;
    for (const auto& port : node.sources) {
      Slot* source = port.empty() ? nullptr : &slots_[position_[port[0]]];
      const bool late = source && (source >= &slot || slot.bundled);
      slot.feedback |= late;
      slot.sources.push_back(source);
      slot.whole_ports.push_back(source && !late ? &source->whole : &kNoSignal);
      slot.now_ports.push_back(source && !late ? &source->now : &kNoSignal);
      if (source) source->last_reader = &slot;
    }
    if (!slot.module->autonomous() &&
        std::ranges::count(slot.sources, nullptr) == std::ssize(slot.sources)) {
      throw Error(slot.module->label(), " has no input; connect something to it, or pass one");
    }
  }
}

bool Executor::fits(const NamedInputs& inputs) const {
  return revision_ == Graph::revision() &&
         std::ranges::equal(input_names_, inputs, {}, {}, &NamedInputs::value_type::first);
}

std::vector<Executor::Span> Executor::stepwise_spans() const {
  std::vector<Span> spans;
  for (size_t i = 0; i < slots_.size(); ++i) {
    const Slot& slot = slots_[i];
    if (slot.feedback || slot.watched) {
      const auto source =
          static_cast<size_t>((slot.watched ? slot.watched : slot.sources[0]) - slots_.data());
      spans.push_back({std::min(i, source), std::max(i, source)});
    }
    if (!slot.module) continue;
    for (const Observer* observer : slot.module->observers_) {
      for (const Module* other : observer->lockstep()) {
        const size_t at = std::ranges::find(slots_, other, &Slot::module) - slots_.begin();
        if (at < slots_.size()) spans.push_back({std::min(i, at), std::max(i, at)});
      }
    }
  }
  std::ranges::sort(spans, {}, &Span::first);
  std::vector<Span> merged;
  for (const Span& span : spans) {
    if (merged.empty() || span.first > merged.back().last) merged.push_back(span);
    merged.back().last = std::max(merged.back().last, span.last);
  }
  return merged;
}

// Checks all that can be checked before any state changes.
void Executor::begin(int64_t batch) {
  for (Slot& slot : slots_) {
    if (!slot.module) continue;
    Module& module = *slot.module;
    if (slot.internal) {
      module.move_declared_state(root_.placement());
      module.tape_ = root_.tape_;
      module.clock_ = {};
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
  }
  batch_ = std::max<int64_t>(batch, 1);
  // What follows a module of unknown output shape has to wait until that has run.
  for (prepared_ = 0; prepared_ < slots_.size();) {
    Slot& slot = slots_[prepared_];
    prepare(slot);
    if (slot.shape.empty()) break;
  }
}

void Executor::prepare(Slot& slot) {
  ++prepared_;
  if (!slot.module) return;
  Module& module = *slot.module;
  if (module.needs_whole_sequence() && module.clock_.step > 0) {
    throw Error(module.label(), " needs the whole sequence; pass all steps of a sample to run()");
  }
  Shape input;
  for (const Slot* source : slot.sources) {
    if (!source) continue;
    if (slot.feedback) {
      const auto declared = source->module->output_shape();
      input = declared.value_or(module.input_shape().value_or(Shape()));
      if (input.empty()) throw ShapeError("'", source->path, "' is on a cycle; give it a shape");
    } else if (input.empty()) {
      input = source->shape;
    } else {
      module.expect_input(input, source->shape);
    }
  }
  if (slot.chosen_lag) module.choose_lag(*slot.chosen_lag);
  const int64_t before = std::exchange(module.clock_.batch, batch_);
  try {
    slot.shape = module.prepare(input);
  } catch (...) {
    module.clock_.batch = before;
    throw;
  }
}

SignalPtr Executor::new_signal(const Slot& slot, int64_t steps) const {
  return std::make_shared<Signal>(steps, batch_, slot.shape, root_.placement());
}

void Executor::execute(Slot& slot, Ports inputs, SignalPtr& output, int64_t steps) {
  using Time = std::chrono::steady_clock;
  Module& module = *slot.module;
  const auto start = profiling ? Time::now() : Time::time_point();
  module.process(inputs, output);
  module.clock_.step += steps;
  if (slot.shape.empty()) slot.shape = output->shape();
  if (slot.spiking) {
    module.activity_.neuron_steps += output->rows() * output->width();
    if (output->native()) {
      module.activity_.spikes += output->activity();
    } else {
      const Tensor count = output->tensor().ne(0).sum();
      Tensor& total = module.device_spikes_;
      total = total.defined() ? total + count : count;
    }
  }
  for (Observer* observer : module.observers_) observer->stepped(module, output);
  if (output->needs_values && output->lazy()) output->data();
  if (profiling) {
    module.activity_.seconds += std::chrono::duration<double>(Time::now() - start).count();
  }
}

void Executor::run_block(Slot& slot, int64_t steps) {
  if (&slot >= slots_.data() + prepared_) prepare(slot);
  if (!slot.module) return;
  const SignalPtr& first = slot.whole_ports.empty() ? kNoSignal : *slot.whole_ports[0];
  const bool read_next = slot.last_reader == &slot + 1 && !slot.wanted;
  if (first && first->held() && slot.module->memoryless()) {
    const SignalPtr* held = &first->held();
    SignalPtr step = new_signal(slot, 1);
    step->read_next = read_next;
    execute(slot, Ports(c10::ArrayRef<const SignalPtr*>(&held, 1)), step, steps);
    slot.whole = hold(step, steps);
  } else {
    slot.whole = new_signal(slot, steps);
    slot.whole->read_next = read_next;
    execute(slot, Ports(slot.whole_ports), slot.whole, steps);
  }
  for (Slot* source : slot.sources) {
    if (!source || source->last_reader != &slot || source->wanted) continue;
    // The tape holds every signal for its gradient, but few for their values.
    const SignalPtr done = std::move(source->whole);
    if (tape_ && done && !done->needs_values && !std::ranges::count(slots_, done, &Slot::whole))
      done->release();
  }
}

void Executor::run_stepwise(Span span, int64_t steps) {
  Slot* const first = &slots_[span.first];
  Slot* const last = &slots_[span.last];
  std::vector<Slot*> imports, exports, feedback, bundled;
  for (Slot* slot = first; slot <= last; ++slot) {
    if (slot->feedback) (slot->bundled ? bundled : feedback).push_back(slot);
    if (slot->module && (slot->wanted || slot->last_reader > last)) exports.push_back(slot);
    for (Slot* source : slot->sources) {
      const bool outside = source && (source < first || !source->module);
      if (outside && !std::ranges::count(imports, source)) imports.push_back(source);
    }
  }

  const cpu::FlushDenormals flush;
  for (int64_t t = 0; t < steps; ++t) {
    const bool fresh = t == 0 || tape_;  // the tape keeps each step's signals
    for (Slot* slot : imports) {
      if (steps == 1) {
        slot->now = slot->whole;
        continue;
      }
      if (fresh) slot->now = new_signal(*slot, 1);
      if (fresh || !slot->whole->held()) slot->now->take_step(*slot->whole, t);
      if (tape_) record_take(*tape_, slot->whole, t, slot->now);
    }
    for (Slot* slot = first; slot <= last; ++slot) {
      if (slot >= slots_.data() + prepared_) prepare(*slot);
      if (!slot->module) continue;
      if (fresh) slot->now = new_signal(*slot, 1);
      execute(*slot, Ports(slot->now_ports), slot->now, 1);
    }
    for (Slot* slot : feedback) slot->module->absorb(slot->sources[0]->now);
    if (!bundled.empty()) send_bundle(bundled, t + 1 == steps);
    for (Slot* slot : exports) {
      if (steps == 1) {
        slot->whole = slot->now;
        continue;
      }
      if (t == 0) slot->whole = new_signal(*slot, steps);
      slot->whole->put_step(t, *slot->now);
      if (tape_) record_put(*tape_, slot->whole, t, slot->now);
    }
  }
}

// Spikes from other processes are needed only after the shortest delay, so that many steps of them
// travel together. The last step of a call sends the rest, which leaves no state in transit.
void Executor::send_bundle(const std::vector<Slot*>& receivers, bool last_step) {
  int64_t shortest = std::numeric_limits<int64_t>::max();
  c10::SmallVector<Slot*, 8> senders;
  for (const Slot* slot : receivers) {
    shortest = std::min(shortest, slot->module->lag().value_or(slot->chosen_lag.value_or(1)));
    if (!std::ranges::count(senders, slot->sources[0])) senders.push_back(slot->sources[0]);
  }
  for (Slot* sender : senders)
    exchange_.put(*sender->now, *sender->module->part(), sender->spiking);
  if (++bundled_steps_ < shortest && !last_step) return;
  exchange_.swap(*senders[0]->module->part()->communicator);
  for (; bundled_steps_ > 0; --bundled_steps_) {
    for (Slot* sender : senders) {
      if (!sender->gathered) {
        sender->gathered =
            std::make_shared<Signal>(1, batch_, sender->module->part()->whole, root_.placement());
      }
      exchange_.get(*sender->gathered, sender->spiking);
    }
    for (Slot* slot : receivers) slot->module->absorb(slot->sources[0]->gathered);
  }
}

void Executor::advance(int64_t steps, const std::vector<Span>& spans) {
  size_t next = 0;
  for (const Span& span : spans) {
    for (; next < span.first; ++next) run_block(slots_[next], steps);
    run_stepwise(span, steps);
    next = span.last + 1;
  }
  for (; next < slots_.size(); ++next) run_block(slots_[next], steps);
}

SignalPtr Executor::receive(const Tensor& input) const {
  auto signal = tape_ ? tape_->receive(input, root_.placement())
                      : std::make_shared<Signal>(input, root_.placement());
  signal->needs_values = true;
  return signal;
}

void Executor::end() {
  for (Slot& slot : slots_) {
    slot.whole = slot.now = slot.gathered = nullptr;
    slot.wanted = false;
    // A call that failed before its first step has not fixed the batch size.
    if (slot.module && slot.module->clock_.step == 0) slot.module->clock_.batch = 0;
  }
}

std::vector<Tensor> Executor::run(const NamedInputs& inputs,
                                  const std::vector<std::string>& outputs,
                                  std::optional<int64_t> static_steps) {
  const auto cleanup = c10::make_scope_exit([this] { end(); });
  const torch::NoGradGuard no_autograd;
  const c10::OptionalDeviceGuard guard(
      root_.placement().device.is_cuda() ? std::optional(root_.placement().device) : std::nullopt);
  tape_ = root_.tape();
  if (tape_ && divided_)
    throw Error("backpropagation cannot run through a network that is divided among processes");

  const int64_t axes = static_steps ? 1 : 2;
  int64_t steps = static_steps.value_or(0), batch = 0;
  for (size_t i = 0; i < inputs.size(); ++i) {
    const Tensor& input = inputs[i].second;
    if (input.dim() <= axes || input.numel() == 0) {
      throw ShapeError(root_.label(), " takes ", static_steps ? "[B, ...]" : "[T, B, ...]",
                       " in this call, but got ", input.sizes());
    }
    if (input.device() != root_.placement().device) {
      throw Error(slots_[inputs_[i]].last_reader->module->label(), " is on ",
                  root_.placement().device, ", but its input is on ", input.device(),
                  "; move one of them with to()");
    }
    if (i > 0 && input.sizes().slice(0, axes) != inputs[0].second.sizes().slice(0, axes)) {
      throw ShapeError("the inputs '", inputs[0].first, "' and '", inputs[i].first, "' differ in ",
                       "steps or batch size: ", inputs[0].second.sizes(), " and ", input.sizes());
    }
    if (!static_steps) steps = input.size(0);
    batch = input.size(axes - 1);
    slots_[inputs_[i]].shape = input.sizes().slice(axes);
  }
  if (steps < 1) throw Error("a run takes at least one step, not ", steps);
  std::vector<Slot*> wanted;
  for (const auto& name : outputs) {
    wanted.push_back(&slots_[position_[graph_.exit(name)]]);
    wanted.back()->wanted = true;
  }
  begin(batch);

  int64_t widest = 1;
  for (size_t i = 0; i < prepared_; ++i) {
    // Every process must choose the same blocks.
    const Module* module = slots_[i].module;
    if (slots_[i].internal) continue;
    widest = std::max(widest,
                      module && module->part() ? module->part()->whole : slots_[i].shape.numel());
  }
  const int64_t block = tape_ ? steps : std::max<int64_t>(1, kBlockEntries / (batch_ * widest));
  const auto spans = stepwise_spans();
  std::vector<Tensor> results(wanted.size());
  for (int64_t t = 0; t < steps; t += block) {
    const int64_t count = std::min(block, steps - t);
    for (size_t i = 0; i < inputs.size(); ++i) {
      const Tensor& input = inputs[i].second;
      SignalPtr& signal = slots_[inputs_[i]].whole;
      if (static_steps) {
        signal = hold(receive(input.unsqueeze(0)), count);
      } else if (input.stride(0) == 0) {
        signal = hold(receive(input.narrow(0, 0, 1)), count);
      } else {
        signal = receive(count < steps ? input.narrow(0, t, count) : input);
      }
    }
    advance(count, spans);
    for (size_t i = 0; i < wanted.size(); ++i) {
      SignalPtr gathered;
      if (const auto& part = wanted[i]->module->part()) {
        gathered = std::make_shared<Signal>(count, batch_, part->whole, root_.placement());
        exchange_.gather(*wanted[i]->whole, *part, wanted[i]->spiking, *gathered);
      }
      const SignalPtr& signal = gathered ? gathered : wanted[i]->whole;
      const Tensor& values = signal->tensor();
      const auto is_input = [&](const auto& input) { return values.is_alias_of(input.second); };
      if (count == steps && !tape_ && signal.use_count() == 1 && values.is_contiguous() &&
          std::ranges::none_of(inputs, is_input)) {
        results[i] = values;
        continue;
      }
      if (t == 0) results[i] = at::empty(signal->shape().after({steps, batch_}), values.options());
      results[i].narrow(0, t, count).copy_(values);
      if (tape_) tape_->publish(root_, outputs[i], signal, results[i]);
    }
  }
  return results;
}

}  // namespace snn
