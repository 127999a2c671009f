// The library's update, on the state that a torch optimiser keeps.
#include "bindings.h"

namespace snn::python {
namespace {

struct Updating : Optimizer {
  using Optimizer::update;
};

Tensor laid_out_like(const Tensor& parameter, const Tensor& values) {
  return values.strides() == parameter.strides() ? values : at::empty_like(parameter).copy_(values);
}

// Each state is the count of steps, and then the moments.
void update(Optimizer& optimizer, double lr, const std::vector<Tensor>& parameters,
            const std::vector<std::vector<Tensor>>& states) {
  const torch::NoGradGuard no_autograd;
  optimizer.set_lr(lr);
  for (size_t k = 0; k < parameters.size(); ++k) {
    const Tensor &parameter = parameters[k], &step = states[k][0];
    if (!parameter.is_non_overlapping_and_dense() || parameter.grad().is_sparse())
      throw Error("a parameter or its gradient has gaps; give it to torch's own optimiser");
    const auto moments = at::TensorList(states[k]).slice(1);
    for (const Tensor& moment : moments) {
      if (moment.sizes() != parameter.sizes() || moment.dtype() != parameter.dtype())
        throw ShapeError("the optimiser's state is for other parameters; build it anew");
      if (moment.strides() != parameter.strides())
        moment.set_data(laid_out_like(parameter, moment));
    }
    (optimizer.*&Updating::update)(parameter, laid_out_like(parameter, parameter.grad()), moments,
                                   step.add_(1).item<int64_t>());
    parameter.unsafeGetTensorImpl()->bump_version();
  }
}

}  // namespace

void bind_optimizers(py::module_& core) {
  py::class_<Optimizer, std::shared_ptr<Optimizer>>(core, "Optimizer", py::module_local())
      .def(py::init([](const std::string& json) {
        return optimizer_types().create(Description::parse(json), {});
      }))
      .def("update", update, WithoutGil());
}

}  // namespace snn::python
