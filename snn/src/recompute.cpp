// Trades time for memory (Chen et al. 2016, Gruslys et al. 2016). Of a long call the tape keeps
// only the state between blocks of steps. The sweep runs each block again, last first, and goes
// back through it at once.
#include <c10/util/ScopeExit.h>

#include "determinism.h"
#include "executor.h"
#include "internals.h"
#include "tensor_memory.h"

namespace snn {

struct Executor::Recomputation {
  using Snapshot = std::vector<Tensor>;  // a value for each of `entries`
  using Steps = std::vector<std::function<void()>>;

  std::shared_ptr<Executor> executor;
  std::weak_ptr<Tape> tape;
  int64_t steps, block, batch = 0;
  std::vector<size_t> wanted = {};  // slots
  std::vector<Shape> shapes = {};   // of all slots
  std::vector<SignalPtr> inputs = {}, outputs = {};
  std::vector<StateEntry> entries = {};
  std::vector<Snapshot> starts = {};  // of each block, and the end of the last

  void find_state();
  Snapshot snapshot(const Snapshot& earlier) const;
  void restore(const Snapshot& values, const std::vector<bool>& changing) const;
  std::vector<SignalPtr> advance(int64_t first, Steps& recorded) const;
  void go_back(int64_t first, std::vector<Tensor>& input_gradients) const;
  void sweep() const;
};

void Executor::Recomputation::find_state() {
  const auto refuse = [](const Module& module, const char* reason) {
    throw Error(module.label(), reason, ", so BPTT cannot compute its steps again a block at a ",
                "time; leave out the option recompute");
  };
  for (const Slot& slot : executor->slots_) {
    if (!slot.module || slot.stage->inserted) continue;
    const Module& module = *slot.module;
    if (Internals::needs_whole_sequence(module)) refuse(module, " needs the whole sequence");
    if (slot.stateless) refuse(module, " is a torch module, whose state is unknown");
    for (const Observer* observer : Internals::observers(module)) {
      if (!observer->lockstep().empty()) refuse(module, " has a local rule");
    }
  }
  entries = state_entries(executor->root_);
  std::erase_if(entries, [](const StateEntry& e) { return e.lifetime == Lifetime::parameter; });
}

// Buffers, such as masks, mostly stay as they are, and then share one copy.
auto Executor::Recomputation::snapshot(const Snapshot& earlier) const -> Snapshot {
  Snapshot values;
  for (size_t k = 0; k < entries.size(); ++k) {
    const Tensor now = entries[k].get();
    const bool same =
        !earlier.empty() && entries[k].lifetime != Lifetime::transient && earlier[k].equal(now);
    values.push_back(same ? earlier[k] : now.clone());
  }
  return values;
}

void Executor::Recomputation::restore(const Snapshot& values,
                                      const std::vector<bool>& changing) const {
  for (size_t k = 0; k < entries.size(); ++k) {
    if (changing[k]) entries[k].set(values[k]);
  }
}

// Runs the block from step `first` on, and returns its inputs. Its backward steps go to `recorded`.
std::vector<SignalPtr> Executor::Recomputation::advance(int64_t first, Steps& recorded) const {
  const int64_t count = std::min(block, steps - first);
  std::vector<SignalPtr> parts;
  for (size_t i = 0; i < inputs.size(); ++i) {
    Signal& whole = *inputs[i];
    const Tensor values = whole.held() ? whole.held()->stored_tensor()
                                       : whole.stored_tensor().narrow(0, first, count);
    SignalPtr part = parts.emplace_back(std::make_shared<Signal>(values, whole.placement()));
    part->needs_values = true;
    part->needs_gradient = whole.needs_gradient;
    if (whole.held() && count > 1) part = std::make_shared<Signal>(part, count);
    part->needs_gradient = whole.needs_gradient;
    executor->slots_[executor->plan_.input(i)].whole = part;
  }
  Steps& all = executor->tape_->steps_;
  all.swap(recorded);
  const auto swap_back = c10::make_scope_exit([&] { all.swap(recorded); });
  executor->advance(count);
  return parts;
}

void Executor::Recomputation::go_back(int64_t first, std::vector<Tensor>& input_gradients) const {
  Executor& run = *executor;
  const int64_t count = std::min(block, steps - first);
  Steps recorded;
  std::vector<SignalPtr> parts;
  {
    const auto cleanup = c10::make_scope_exit([&] { run.end(true); });
    run.claim();
    run.tape_ = tape.lock();
    run.recomputing_ = true;
    for (const size_t at : wanted) run.slots_[at].wanted = true;
    for (size_t at = 0; at < shapes.size(); ++at) run.slots_[at].shape = shapes[at];
    run.begin(batch);
    parts = advance(first, recorded);
    for (size_t i = 0; i < wanted.size(); ++i) {
      Signal &again = *run.slots_[wanted[i]].whole, &output = *outputs[i];
      // A GPU's sums need not come out the same twice.
      const bool same =
          again.needs_gradient == output.needs_gradient &&
          (!output.placement().device.is_cpu() ||
           again.tensor().allclose(output.tensor().narrow(0, first, count), 0, 0, true));
      if (!same) {
        throw Error(
            run.root_.label(), " gives other outputs when BPTT computes its steps again; ",
            "change neither weights, options nor mode before backward(), and declare() all ",
            "state of your own modules, or leave out the option recompute");
      }
      if (output.gradient.defined()) again.add_gradient(output.gradient.narrow(0, first, count));
    }
  }
  tape.lock()->unwind(recorded, run.root_.placement().device);
  for (size_t i = 0; i < inputs.size(); ++i) {
    const Signal& whole = *inputs[i];
    if (!parts[i]->gradient.defined()) continue;
    if (whole.held()) {
      whole.held()->add_gradient(parts[i]->gradient);
      continue;
    }
    Tensor& gathered = input_gradients[i];
    if (!gathered.defined()) gathered = zero_rows({steps, batch}, whole.shape(), whole.placement());
    gathered.narrow(0, first, count).copy_(parts[i]->gradient);
  }
}

void Executor::Recomputation::sweep() const {
  const Snapshot present = snapshot(starts.back());
  std::vector<bool> changing(entries.size());
  for (size_t k = 0; k < entries.size(); ++k) changing[k] = !present[k].is_same(starts[0][k]);
  std::vector<std::pair<Module*, Module::Activity>> counted;
  for_each_spiking(executor->root_, [&](Module& module) {
    counted.emplace_back(&module, module.activity_);
    if (module.device_spikes_.defined() || module.device_operations_.defined())
      counted.back().second = module.activity();
  });
  const auto back_to_present = c10::make_scope_exit([&] {
    restore(present, changing);
    for (const auto& [module, activity] : counted) {
      module->activity_ = activity;
      module->device_spikes_.reset();
      module->device_operations_.reset();
    }
  });
  std::vector<Tensor> input_gradients(inputs.size());
  for (int64_t k = std::ssize(starts) - 2; k >= 0; --k) {
    restore(starts[k], changing);
    go_back(k * block, input_gradients);
  }
  for (size_t i = 0; i < inputs.size(); ++i) {
    if (input_gradients[i].defined()) inputs[i]->add_gradient(input_gradients[i]);
  }
}

// The first run records too, and drops the steps: that shows the tape what depends on what.
std::vector<Tensor> Executor::run_for_recomputing(const NamedInputs& inputs, bool is_static,
                                                  int64_t steps, int64_t batch,
                                                  const std::vector<std::string>& outputs) {
  const auto call = std::make_shared<Recomputation>(
      Recomputation{shared_from_this(), tape_, steps, tape_->recompute_});
  call->find_state();
  call->starts.push_back(
      call->snapshot({}));  // before there is a state, whose start may be learned
  begin(batch);
  call->batch = batch_;
  forgetting_ = true;
  const DeterministicOperators operators(deterministic_);
  for (const auto& [name, input] : inputs)
    call->inputs.push_back(receive(input, is_static, 0, steps));
  for (const auto& name : outputs) call->wanted.push_back(plan_.output(name));

  std::vector<Tensor> results(outputs.size());
  for (int64_t first = 0; first < steps; first += call->block) {
    Recomputation::Steps dropped;
    call->advance(first, dropped);
    for (size_t i = 0; i < results.size(); ++i) {
      Signal& part = *slots_[call->wanted[i]].whole;
      if (first == 0) {
        const OrdinaryTensors versioned;
        results[i] = at::empty(part.shape().after({steps, batch_}), part.placement().options());
      }
      results[i].narrow(0, first, part.steps()).copy_(part.tensor());
    }
    call->starts.push_back(call->snapshot(call->starts.back()));
  }
  for (const Slot& slot : slots_) call->shapes.push_back(slot.shape);
  for (size_t i = 0; i < results.size(); ++i) {
    auto signal = std::make_shared<Signal>(results[i].clone(), root_.placement());
    signal->needs_values = true;
    signal->needs_gradient = slots_[call->wanted[i]].whole->needs_gradient;
    tape_->publish(root_, outputs[i], signal, results[i]);
    call->outputs.push_back(std::move(signal));
  }
  tape_->record([call] { call->sweep(); });
  return results;
}

}  // namespace snn
