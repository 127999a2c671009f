#include "snn/core/tape.h"

#include <ATen/DeviceGuard.h>

#include "snn/core/module.h"
#include "tensor_memory.h"

namespace snn {

bool Tape::follows(const void* owner, bool now) {
  if (now) followed_.insert(owner);
  return now || followed_.contains(owner);
}

void Tape::publish(const Module& module, const std::string& name, const SignalPtr& signal,
                   const Tensor& tensor) {
  by_address_[tensor.const_data_ptr()] = published_.size();
  published_.push_back({&module, name, signal, tensor, version_of(tensor).second});
}

SignalPtr Tape::receive(const Tensor& tensor, const Placement& placement) {
  inputs_.emplace_back(tensor, version_of(tensor).second);
  auto signal = std::make_shared<Signal>(tensor, placement);
  const auto found = by_address_.find(tensor.const_data_ptr());
  if (found == by_address_.end()) return signal;
  Published& origin = published_[found->second];
  if (!tensor.is_contiguous() || tensor.numel() != origin.tensor.numel() ||
      version_of(tensor).second != origin.version) {
    return signal;
  }
  origin.used = true;
  if (tensor.sizes() == origin.tensor.sizes()) return origin.signal;
  signal->needs_gradient = origin.signal->needs_gradient;
  record([signal, source = origin.signal, sizes = origin.tensor.sizes().vec()] {
    if (signal->gradient.defined()) source->add_gradient(signal->gradient.reshape(sizes));
  });
  return signal;
}

void Tape::seed(const std::string& name, const Tensor& gradient) {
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
  const Shape expected = last.shape().after({steps, last.batch()});
  if (gradient.sizes() != c10::IntArrayRef(expected)) {
    throw ShapeError("the gradient has shape ", gradient.sizes(), ", but the outputs of ",
                     outputs.back()->module->label(),
                     " since the last backward() or reset_state() ", "have ",
                     c10::IntArrayRef(expected));
  }
  const Tensor converted = gradient.detach().to(last.placement().options());
  int64_t t = 0;
  for (Published* output : outputs) {
    output->used = true;
    output->signal->add_gradient(converted.narrow(0, t, output->signal->steps()));
    t += output->signal->steps();
  }
}

void Tape::check_connected() const {
  for (const auto& [tensor, version] : inputs_) {
    if (version_of(tensor).second != version) {
      throw Error(
          "an input was changed in place before backward(); pass a new tensor to each call");
    }
  }
  std::set<const Module*> connected;
  for (const auto& output : published_) {
    if (output.used) connected.insert(output.module);
  }
  for (const auto& output : published_) {
    if (output.signal->needs_gradient && !connected.contains(output.module)) {
      throw Error("no gradient can reach ", output.module->label(), ": its output is unused, or ",
                  "passes through a tensor operation. Use a spiking module for that operation, ",
                  "sum inputs with step({{\"input\", a}, {\"input\", b}}), or freeze it");
    }
  }
}

void Tape::sweep() {
  if (published_.empty()) return clear();
  try {
    check_connected();
    const c10::OptionalDeviceGuard guard(at::device_of(published_.back().tensor));
    // Each step goes as it is done, and with it the memory that it held.
    for (; !steps_.empty(); steps_.pop_back()) steps_.back()();
  } catch (...) {
    clear();
    throw;
  }
  clear();
}

void Tape::clear() {
  steps_.clear();
  adjoints_.clear();
  followed_.clear();
  published_.clear();
  by_address_.clear();
  inputs_.clear();
}

Tensor& gradient_of(const Tensor& parameter) {
  Tensor& gradient = parameter.mutable_grad();
  if (!gradient.defined()) {
    const bool pooled = parameter.is_cpu() && parameter.is_non_overlapping_and_dense();
    gradient = pooled ? empty_rows({}, parameter.numel(), {at::kCPU, parameter.scalar_type()})
                            .as_strided_(parameter.sizes(), parameter.strides())
                            .zero_()
                      : at::zeros_like(parameter);
  } else if (gradient.strides() != parameter.strides() ||
             gradient.scalar_type() != parameter.scalar_type() ||
             gradient.device() != parameter.device()) {
    gradient = at::empty_like(parameter).copy_(gradient);
  }
  return gradient;
}

}  // namespace snn
