#include "snn/modules/elementwise.h"

#include "cpu/event_lists.h"
#include "cpu/scratch.h"
#include "draws.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// Lists an image's events with their channels first.
void flatten_events(Signal& image, Signal& flat) {
  const int64_t width = image.width(), channels = image.shape()[0], places = width / channels;
  const cpu::PlaceOf place_of(channels);
  const Events& from = image.events();
  const auto spread = [&](int64_t r) {
    const cpu::Scratch<float> room(width);
    float* const values = room.data();
    std::fill_n(values, width, 0.0F);
    const auto row = from[r];
    for (int32_t e = 0; e < row.count; ++e) {
      const int64_t place = place_of(row.index[e]);
      values[(row.index[e] - place * channels) * places + place] = row.at(e);
    }
    return values;
  };
  Events& to = flat.write_events(true);
  if (cpu::find_events(spread, image.rows(), width, to)) to.value = nullptr;
}

auto reshaping_to(const Signal& signal) {
  return [sizes = signal.shape().after({signal.steps(), signal.batch()})](const Tensor& x) {
    return x.reshape(sizes);
  };
}

}  // namespace

Tensor DropoutImpl::draw_mask(const Shape& shape, int64_t first_step, int64_t steps) const {
  auto draws = draws_of(*this, steps);
  draws.first_step = first_step;
  const Tensor mask =
      draw_tensor(draws, cpu::Distribution::uniform, shape, placement().wide()).ge_(options.p());
  return options.p() < 1 ? mask.div_(1 - options.p()) : mask;
}

Shape DropoutImpl::prepare(const Shape& input) {
  const Clock& now = clock();
  const bool current = mask_.defined() && drawn_at_.stream == now.stream &&
                       drawn_at_.sample == now.sample &&
                       mask_.sizes() == c10::IntArrayRef(input.after({1, now.batch}));
  if (current || !is_training() || options.per() == "step") return input;
  mask_ = draw_mask(input, 0, 1);
  drawn_at_ = now;
  return input;
}

void DropoutImpl::process(Ports inputs, SignalPtr& output) {
  if (!is_training() || options.p() == 0) return Module::process(inputs, output);
  Signal& input = *inputs[0];
  const Tensor mask =
      options.per() == "step" ? draw_mask(input.shape(), clock().step, output->steps()) : mask_;
  if (input.needs_gradient) record(inputs[0], output, [mask](const Tensor& g) { return g * mask; });
  if (!input.has_events()) return output->assign(input.tensor() * mask);
  cpu::multiply_events(input.events(), input.rows(), mask.const_data_ptr<float>(),
                       mask.size(0) * input.batch(), input.width(), output->write_events(true));
}

template <ActivationKind kind>
void ActivationImpl<kind>::process(Ports inputs, SignalPtr& output) {
  const Tensor& x = inputs[0]->tensor();
  const Tensor y = kind == ActivationKind::relu      ? x.relu()
                   : kind == ActivationKind::sigmoid ? x.sigmoid()
                                                     : x.tanh();
  output->assign(y);
  this->activity_.path = "tensor";
  this->record(inputs[0], output, [y](const Tensor& g) {
    return kind == ActivationKind::relu      ? at::threshold_backward(g, y, 0)
           : kind == ActivationKind::sigmoid ? at::sigmoid_backward(g, y)
                                             : at::tanh_backward(g, y);
  });
}

template class ActivationImpl<ActivationKind::relu>;
template class ActivationImpl<ActivationKind::sigmoid>;
template class ActivationImpl<ActivationKind::tanh>;

void FlattenImpl::process(Ports inputs, SignalPtr& output) {
  Signal& input = *inputs[0];
  if (input.shape().size() == 1) return Module::process(inputs, output);
  if (input.has_events() && input.shape().is_image()) {
    flatten_events(input, *output);
  } else {
    output->assign((input.shape().is_image() && !input.held()
                        ? channels_first(input.stored_tensor(), input.shape())
                        : input.stored_tensor())
                       .flatten(2));
  }
  if (input.needs_gradient) record(inputs[0], output, reshaping_to(input));
}

Shape UnflattenImpl::prepare(const Shape& input) {
  if (input.numel() != options.shape().numel()) expect_input(options.shape().numel(), input);
  return options.shape();
}

void UnflattenImpl::process(Ports inputs, SignalPtr& output) {
  output->assign(reshaping_to(*output)(inputs[0]->stored_tensor()));
  record(inputs[0], output, reshaping_to(*inputs[0]));
}

SNN_REGISTER(module_types(), DropoutImpl, "Dropout", "silences random neurons in training");
SNN_REGISTER(module_types(), ReLUImpl, "ReLU", "max(x, 0)");
SNN_REGISTER(module_types(), SigmoidImpl, "Sigmoid", "1 / (1 + exp(-x))");
SNN_REGISTER(module_types(), TanhImpl, "Tanh", "tanh(x)");
SNN_REGISTER(module_types(), FlattenImpl, "Flatten", "makes each sample a vector");
SNN_REGISTER(module_types(), UnflattenImpl, "Unflatten", "gives each sample another shape",
             R"({"shape": [1, 2, 3]})");

}  // namespace snn
