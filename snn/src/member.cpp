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
    std::vector<Tensor> steps;
    for (int64_t t = 0; t < input->steps(); ++t) {
      try {
        steps.push_back(module.forward(input->tensor()[t].clone(at::MemoryFormat::Contiguous)));
      } catch (const c10::Error& error) {
        throw ShapeError(label(), " (", module.ptr()->name(),
                         "): ", error.what_without_backtrace());
      }
    }
    if (steps[0].dim() < 2 || steps[0].size(0) != input->batch()) {
      throw ShapeError(label(), " must give [", input->batch(), ", ...], but gave ",
                       steps[0].sizes());
    }
    output->assign(at::stack(steps));
    if (input->needs_gradient) {
      throw Error(label(), " is a torch module with no explicit backward pass; freeze all that ",
                  "comes before it, or use a spiking module in its place");
    }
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
