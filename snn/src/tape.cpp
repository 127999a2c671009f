#include "snn/core/tape.h"

#include <ATen/DeviceGuard.h>
#include <ATen/MemoryOverlap.h>
#include <c10/util/ScopeExit.h>

#include "bridge.h"
#include "determinism.h"
#include "internals.h"
#include "lineage.h"
#include "tensor_memory.h"

namespace snn {
namespace {

constexpr int64_t kUnusedSteps = 1000, kSuspiciousSteps = 5000;

thread_local Tape* sweeping = nullptr;

const void* storage_key(const Tensor& tensor) { return tensor.storage().unsafeGetStorageImpl(); }

// The signal that receives the gradient of `signal`.
Signal& gradient_holder(Signal& signal) { return signal.held() ? *signal.held() : signal; }

}  // namespace

Tape::Tape() : lineage_(std::make_shared<Lineage>()) {}

Tensor Tape::keep(const Tensor& values) const {
  return inputs_.contains(storage_key(values)) ? values.clone() : values;
}

void Tape::expect_unchanged(const Module& owner, const char* name, const Tensor& tensor) {
  if (!tensor.defined() || tensor.is_inference() ||
      expected_.contains(tensor.unsafeGetTensorImpl())) {
    return;
  }
  expected_[tensor.unsafeGetTensorImpl()] = {&owner, name, tensor, tensor.storage(),
                                             version_of(tensor).second};
}

bool Tape::follows(const void* owner, bool now) {
  if (now) followed_.insert(owner);
  return now || followed_.contains(owner);
}

void Tape::publish(const Module& module, const std::string& name, const SignalPtr& signal,
                   const Tensor& tensor) {
  if (bridge_) return bridge_->publish(signal);
  by_storage_[storage_key(tensor)] = published_.size();
  published_.push_back({&module, name, signal, tensor, version_of(tensor).second});
  if (signal->needs_gradient) lineage_->start(tensor, module);
}

// `steps` is a view of `given`, the caller's tensor.
SignalPtr Tape::receive(const Tensor& steps, const Placement& placement, const Tensor& given) {
  if (bridge_) return bridge_->receive(own_input(steps.detach(), placement), given);
  if (const auto tracked = tracked_.find(storage_key(steps));
      tracked != tracked_.end() && !lineage_->is_detached(given)) {
    SignalPtr signal = own_input(steps, placement);
    link_tracked(signal, steps, tracked->second);
    return signal;
  }
  if (given.requires_grad()) {
    warn_once(
        "an input requires a gradient, but BPTT passes none back into tensor operations or "
        "torch modules, so those stay fixed; use snn::Autograd to train them, BPTT::track for the "
        "input's own gradient, or input.detach() if that is meant");
  }
  const auto found = by_storage_.find(storage_key(steps));
  Published* output = found == by_storage_.end() ? nullptr : &published_[found->second];
  if (output && lineage_->is_detached(given)) output->used = true;
  const auto origin = lineage_->origin_of(given);
  if (!origin) return own_input(steps, placement);

  const bool is_view = output && steps.scalar_type() == output->tensor.scalar_type() &&
                       version_of(output->tensor).second == output->version;
  if (is_view) {
    output->used = true;
    const bool whole = steps.sizes() == output->tensor.sizes() && steps.is_contiguous();
    if (whole && output->signal->placement() == placement) return output->signal;
  }
  SignalPtr signal = own_input(steps, placement);
  if (is_view) {
    link_view(signal, steps, *output);
    return signal;
  }
  refuse_gradient(
      signal,
      concat(
          origin->producer ? "the output of " + origin->producer->label() : "a tracked input",
          " passes through a tensor operation (", output ? "a change in place" : origin->operation,
          ") that BPTT cannot follow. Use snn::Autograd instead of BPTT, which follows any; or a ",
          "spiking module for it, such as DirectEncoder for a factor; sum inputs with ",
          "step({{\"input\", a}, {\"input\", b}}); or detach() the result if no gradient is ",
          "meant to pass"));
  return signal;
}

// Callers refill the buffer of a single step, and may refill borrowed memory without a trace, so
// those are copied. A whole sequence is not worth a copy: its version is checked instead.
SignalPtr Tape::own_input(const Tensor& steps, const Placement& placement) {
  if (steps.size(0) == 1 || steps.is_inference() || !steps.storage().resizable()) {
    // LibTorch would wake its threads for a short copy, and then wait for any that is busy.
    const cpu::ThreadCount threads(steps.numel() < (1 << 20) ? 1 : 0);
    return std::make_shared<Signal>(steps.clone(), placement);
  }
  inputs_.emplace(storage_key(steps), std::pair(steps, version_of(steps).second));
  return std::make_shared<Signal>(steps, placement);
}

// Records the backward step of any view: a reshape, a slice, a transpose or a broadcast.
void Tape::link_view(const SignalPtr& view, const Tensor& steps, const Published& origin) {
  view->needs_gradient = true;
  record([this, view, steps, source = origin.signal, whole = origin.tensor] {
    if (!view->gradient.defined()) return;
    const Tensor gradient = view->gradient.to(whole.options());
    if (steps.is_contiguous() && steps.numel() == whole.numel()) {
      return source->add_gradient(gradient.reshape(whole.sizes()));
    }
    const Tensor positions =
        at::arange(whole.numel(), whole.options().dtype(at::kLong))
            .as_strided(steps.sizes(), steps.strides(), steps.storage_offset());
    const Tensor sum = at::zeros_like(whole);
    add_at(sum.view(-1), 0, positions.flatten(), gradient.flatten(), deterministic_);
    source->add_gradient(sum);
  });
}

void Tape::track(const Tensor& input) {
  if (!input.defined() || !input.is_floating_point() || input.layout() != at::kStrided ||
      at::has_internal_overlap(input) == at::MemOverlap::Yes || !input.is_leaf()) {
    throw Error("only a floating-point tensor of its own has a gradient to track; convert it, or ",
                "track the tensor that it was expanded or computed from");
  }
  const auto [known, added] = tracked_.emplace(storage_key(input), Tracked{input});
  if (!added && !known->second.input.is_same(input)) {
    throw Error("another part of this tensor is tracked already; track the whole instead");
  }
  lineage_->start_input(input);
}

void Tape::link_tracked(const SignalPtr& view, const Tensor& steps, Tracked& tracked) {
  view->needs_gradient = tracked.received = true;
  record([this, view, steps, &tracked] {
    if (!view->gradient.defined()) return;
    const auto size = static_cast<int64_t>(steps.storage().nbytes() / steps.element_size());
    if (!tracked.sums.defined() && steps.is_cpu() && steps.is_contiguous() &&
        steps.numel() == size && !view->gradient.is_contiguous()) {
      tracked.sums = channels_first(view->gradient.to(steps.options()), view->shape()).view(-1);
      return;
    }
    if (!tracked.sums.defined()) tracked.sums = at::zeros({size}, steps.options());
    const auto seen = [&](const Tensor& all) {
      return all.as_strided(steps.sizes(), steps.strides(), steps.storage_offset());
    };
    const Tensor gradient = view->gradient.to(steps.options());
    if (steps.is_non_overlapping_and_dense()) {
      seen(tracked.sums).add_(gradient);
    } else {
      const Tensor positions = seen(at::arange(size, steps.options().dtype(at::kLong)));
      add_at(tracked.sums, 0, positions.flatten(), gradient.flatten(), deterministic_);
    }
  });
}

void Tape::finish_tracked() {
  for (const auto& [storage, tracked] : tracked_) {
    const Tensor& input = tracked.input;
    const bool whole = tracked.sums.defined() && tracked.sums.numel() == input.numel();
    if (!input.grad().defined() && !whole) input.mutable_grad() = at::zeros_like(input);
    if (!tracked.sums.defined()) continue;
    const Tensor own =
        tracked.sums.as_strided(input.sizes(), input.strides(), input.storage_offset());
    input.mutable_grad() = input.grad().defined() ? input.grad().add_(own) : own;
  }
}

// `signal` depends on something that learns, by a path that has no backward step. That is an error
// only if the loss depends on it.
void Tape::refuse_gradient(const SignalPtr& signal, std::string reason) {
  signal->needs_gradient = true;
  record([signal, reason = std::move(reason)] {
    if (signal->gradient.defined() && signal->gradient.any().item<bool>()) throw Error(reason);
  });
}

// Runs `process` between two steps that notice if its backward step leaves out one of the inputs.
void Tape::expect_gradient_at_each(const Module& module, std::vector<SignalPtr> inputs,
                                   const SignalPtr& output, const std::function<void()>& process) {
  const auto before = std::make_shared<std::vector<std::pair<SignalPtr, Tensor>>>();
  record([&module, before] {
    for (const auto& [input, gradient] : *before) {
      if (!gradient_holder(*input).gradient.is_same(gradient)) continue;
      warn_once(module.label() +
                " passes no gradient to one of its ports; call record() for each input, with a "
                "derivative of zero if none is meant");
    }
  });
  process();
  if (!output->needs_gradient) return;
  record([before, inputs = std::move(inputs), output] {
    for (const SignalPtr& input : inputs) {
      if (!output->gradient.defined() || input == output) continue;
      before->emplace_back(input, gradient_holder(*input).gradient);
    }
  });
}

// `module` has just taken `steps` steps.
void Tape::note_call(const Module& module, int64_t steps, bool carries_gradient) {
  History& history = histories_[&module];
  if (history.steps == 0) history.alive = module.weak_from_this().lock();
  if (history.carries_gradient && history.next_step != module.clock().step - steps) {
    problem_ = concat("steps of ", module.label(), " are missing from the tape: between recorded ",
                      "calls it ran in eval mode or with learning off, or its state was loaded; ",
                      "call backward() or reset_state() before that");
  }
  history.next_step = module.clock().step;
  history.carries_gradient |= carries_gradient;
  if (!swept_ && history.steps >= kSuspiciousSteps && !std::exchange(warned_, true)) {
    warn_once(concat("BPTT has recorded ", kSuspiciousSteps, " steps without a backward(), and ",
                     "its memory grows with each; for inference, call eval() on the network"));
  }
  history.steps += steps;
  longest_history_ = std::max(longest_history_, history.steps);
}

// A loaded model comes with its BPTT rule, in training mode, also to a user who only wants its
// outputs. That user's memory must not grow without end.
void Tape::pause_if_unused() {
  if (swept_ || longest_history_ < kUnusedSteps || !unclaimed_ || !unclaimed_()) return;
  clear();
  paused_ = true;
  warn_once(concat("a loaded model has run ", kUnusedSteps, " steps in training mode without a ",
                   "backward(), so its BPTT rule records no more until reset_state(); for ",
                   "inference, call eval() on the network"));
}

void Tape::forget(const Module& module) {
  if (bridge_) {
    sealed_ |= histories_.contains(&module);  // autograd may still go back through what it holds
  } else if (paused_ || histories_.contains(&module)) {
    clear();
  }
}

void Tape::seed(const std::string& name, const Tensor& gradient) {
  if (paused_) {
    throw Error("this BPTT rule came from a file and went unused for ", kUnusedSteps, " steps, so ",
                "it stopped recording; to train on longer samples, hold it in a std::shared_ptr ",
                "of your own before running");
  }
  if (published_.empty()) {
    throw Error(
        "there is nothing to go back through: run the network in training mode, with the "
        "rule enabled, after the last backward() or reset_state()");
  }
  std::vector<Published*> outputs;
  int64_t steps = 0;
  for (auto& output : published_) {
    if (output.module != published_.back().module || output.name != name) continue;
    outputs.push_back(&output);
    steps += output.signal->steps();
  }
  if (outputs.empty()) throw Error("the last call gave no output named '", name, "'");
  const Signal& last = *outputs.back()->signal;
  if (!name.empty() && !last.needs_gradient) {
    warn_once(concat("nothing that learns comes before '", name,
                     "', so a loss on it has no effect; ", "leave that out"));
  }
  const Shape expected = last.shape().after({steps, last.batch()});
  if (!gradient.defined()) throw Error("the gradient is undefined; pass that of the loss");
  if (gradient.sizes() != c10::IntArrayRef(expected)) {
    throw ShapeError("the gradient has shape ", gradient.sizes(), ", but the outputs of ",
                     outputs.back()->module->label(),
                     " since the last backward() or reset_state() ", "have ",
                     c10::IntArrayRef(expected));
  }
  check_loss_outputs(outputs, gradient);
  const Tensor converted = gradient.detach().to(last.placement().options());
  int64_t t = 0;
  for (Published* output : outputs) {
    output->used = true;
    output->signal->add_gradient(converted.narrow(0, t, output->signal->steps()));
    t += output->signal->steps();
  }
}

// A library loss knows which tensor it was given. If that is not what the network gave, its
// gradient lacks the derivative of whatever came between.
void Tape::check_loss_outputs(const std::vector<Published*>& outputs,
                              const Tensor& gradient) const {
  const auto scored = lineage_->outputs_behind(gradient);
  if (!scored) return;
  const auto& [seen, version] = *scored;
  if (outputs.size() == 1 && seen.is_same(outputs[0]->tensor) && version == outputs[0]->version) {
    return;
  }
  std::vector<Tensor> parts;
  for (const Published* output : outputs) parts.push_back(output->signal->tensor());
  const Tensor given = at::cat(parts).to(seen.options());
  if (seen.sizes() != given.sizes()) return;
  const auto origin = lineage_->origin_of(seen);
  const bool equal = seen.allclose(given, 0, 0, true);
  // Equal values show that a reordering was undone, unless nearly all of them are the same.
  const bool in_doubt =
      origin && (origin->computed ||
                 (origin->reordered && given.ne(given.median()).sum().item<int64_t>() < 8));
  if (equal && !in_doubt) return;
  const std::string problem = concat(
      "the loss was taken of a tensor operation on the outputs of ", outputs[0]->module->label(),
      ", whose derivative its gradient lacks. Use a spiking module for that operation or an ",
      "option of the loss, such as scale; or apply the chain rule yourself, and pass the new ",
      "tensor to backward(); or use snn::Autograd instead of BPTT");
  // An offset, such as a prior on the classes, has a derivative of 1, so it may well be meant.
  const Tensor offset = widened(seen) - given;
  const double rounding = (seen.element_size() > 2 ? 1e-6 : 1e-2) * seen.abs().max().item<double>();
  const bool varies = !given.allclose(given[0], 0, 10 * rounding);
  if (!equal && !(varies && offset.allclose(offset[0], 0, rounding))) throw Error(problem);
  warn_once(problem);
}

void Tape::check_unchanged() const {
  if (!problem_.empty()) throw Error(problem_);
  for (const auto& [storage, input] : inputs_) {
    if (version_of(input.first).second == input.second) continue;
    throw Error("an input was changed in place before backward(); pass a new tensor to each call");
  }
  for (const auto& [module, history] : histories_) Internals::apply_changes(*module);
  for (const auto& [key, was] : expected_) {
    if (was.tensor.storage().is_alias_of(was.storage) && !was.tensor.is_inference() &&
        version_of(was.tensor).second == was.version) {
      continue;
    }
    throw Error("the ", was.name, " of ", was.owner->label(),
                " changed between a recorded call and ",
                "backward(), which needs it as it was; change it after backward(), or call ",
                "reset_state() and run again");
  }
}

// Catches what leaves tensors altogether on its way, as through `data_ptr`.
void Tape::check_connected() const {
  std::set<const Module*> connected;
  for (const auto& output : published_) {
    if (output.used) connected.insert(output.module);
  }
  for (const auto& output : published_) {
    if (output.signal->needs_gradient && !connected.contains(output.module)) {
      throw Error("no gradient can reach ", output.module->label(), ": its output is unused, or ",
                  "passes through a tensor operation. Use a spiking module for that operation, ",
                  "sum inputs with step({{\"input\", a}, {\"input\", b}}), freeze it, ",
                  "or use snn::Autograd instead of BPTT");
    }
  }
  for (const auto& [storage, tracked] : tracked_) {
    if (tracked.received) continue;
    throw Error("a tracked input went into no recorded call; track() the very tensor that the ",
                "network gets, before running it");
  }
}

void Tape::sweep() {
  const Lineage::Pause pause;
  const auto cleanup = c10::make_scope_exit([this] {
    tracked_.clear();
    clear();
  });
  if (published_.empty()) return;
  swept_ = true;
  check_unchanged();
  check_connected();
  unwind(steps_, published_.back().tensor.device());
  finish(published_.back().tensor.device());
  finish_tracked();
}

void Tape::unwind(std::vector<std::function<void()>>& steps, torch::Device device) {
  const auto restore = c10::make_scope_exit([outer = sweeping] { sweeping = outer; });
  const c10::OptionalDeviceGuard guard(device.is_cuda() ? std::optional(device) : std::nullopt);
  const DeterministicOperators operators(deterministic_);
  const cpu::ThreadCount threads(threads_);
  sweeping = this;
  for (; !steps.empty(); steps.pop_back()) steps.back()();
}

void Tape::finish(torch::Device device) {
  unwind(last_steps_, device);
  for (const auto& [key, wide] : std::exchange(wide_gradients_, {})) {
    gradient_of(wide.first).add_(wide.second);
  }
}

void Tape::clear() {
  steps_.clear();
  last_steps_.clear();
  adjoints_.clear();
  followed_.clear();
  published_.clear();
  by_storage_.clear();
  inputs_.clear();
  expected_.clear();
  wide_gradients_.clear();
  lineage_->clear();
  for (auto& [storage, tracked] : tracked_) {
    tracked.received = false;
    lineage_->start_input(tracked.input);
  }
  problem_.clear();
  histories_.clear();
  longest_history_ = 0;
  paused_ = deterministic_ = false;
}

Tensor& gradient_of(const Tensor& parameter) {
  if (sweeping && at::isReducedFloatingType(parameter.scalar_type())) {
    auto& [owner, sum] = sweeping->wide_gradients_[parameter.unsafeGetTensorImpl()];
    if (!sum.defined())
      std::tie(owner, sum) = std::pair(parameter, at::zeros_like(parameter, at::kFloat));
    return sum;
  }
  Tensor& gradient = parameter.mutable_grad();
  if (gradient.defined() && gradient.sizes() != parameter.sizes()) gradient.reset();
  if (!gradient.defined()) {
    const bool pooled = parameter.is_cpu() && parameter.is_non_overlapping_and_dense();
    gradient = pooled ? zero_rows({}, parameter.numel(), {at::kCPU, parameter.scalar_type()})
                            .as_strided_(parameter.sizes(), parameter.strides())
                      : at::zeros_like(parameter);
  } else if (gradient.strides() != parameter.strides() ||
             gradient.scalar_type() != parameter.scalar_type() ||
             gradient.device() != parameter.device()) {
    gradient = at::empty_like(parameter).copy_(gradient);
  }
  return gradient;
}

}  // namespace snn
