#include "bridge.h"
#include "internals.h"
#include "snn/core/network.h"

namespace snn {
namespace {

// Calls a torch module once per step.
class ForeignStage : public Module {
 public:
  explicit ForeignStage(torch::nn::AnyModule wrapped) : module(std::move(wrapped)) {}

  torch::nn::AnyModule module;

 protected:
  Role role() const override { refuse_division("it is a torch module"); }
  Shape prepare(const Shape& /*input*/) override { return {}; }

  void process(Ports inputs, SignalPtr& output) override {
    const SignalPtr& input = inputs[0];
    if (Bridge* bridge = Internals::bridge_of(*this)) {
      return bridge->differentiate(input, output, [this](const Tensor& x) { return each_step(x); });
    }
    output->assign(each_step(input->tensor()));
    if (input->needs_gradient) {
      throw Error(label(), " is a torch module with no explicit backward pass; use snn::Autograd ",
                  "instead of BPTT, freeze all that comes before it, or use a spiking module in ",
                  "its place");
    }
  }

 private:
  Tensor each_step(const Tensor& input) {
    std::vector<Tensor> steps;
    for (const Tensor& step : input.unbind()) {
      try {
        steps.push_back(module.forward(step.clone(at::MemoryFormat::Contiguous)));
      } catch (const c10::Error& error) {
        throw ShapeError(label(), " (", module.ptr()->name(),
                         "): ", error.what_without_backtrace());
      }
    }
    if (steps[0].dim() < 2 || steps[0].size(0) != input.size(1)) {
      throw ShapeError(label(), " must give [", input.size(1), ", ...], but gave ",
                       steps[0].sizes());
    }
    return at::stack(steps);
  }
};

}  // namespace

std::shared_ptr<Module> Member::wrap(torch::nn::AnyModule module) {
  return std::make_shared<ForeignStage>(std::move(module));
}

bool detail::wraps_torch_module(const Module& module) {
  return typeid(module) == typeid(ForeignStage);
}

Module& Member::stage() const { return foreign_ ? *foreign_ : static_cast<Module&>(*module_); }

Member Member::blank() const {
  Member copy = *this;
  if (foreign_) {
    auto module = static_cast<ForeignStage&>(*foreign_).module.clone();
    copy.module_ = module.ptr();
    copy.foreign_ = wrap(std::move(module));
  } else {
    copy.module_ = stage().blank();
  }
  return copy;
}

}  // namespace snn
