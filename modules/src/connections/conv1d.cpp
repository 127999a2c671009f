#include "snn/modules/conv1d.h"

#include "determinism.h"

namespace snn {

Conv1dImpl::Conv1dImpl(const Conv1dOptions& given) : Configured(given) {
  if (given.in_channels() % given.groups() || given.out_channels() % given.groups()) {
    throw OptionError({"groups"}, "must divide in_channels and out_channels");
  }
  define(options.settings());
}

void Conv1dImpl::wire() {
  const Shape sizes = {options.out_channels(), options.in_channels() / options.groups(),
                       options.kernel_size()};
  wire_dense(sizes, {1, 2, 0}, options.bias(), static_cast<double>(sizes[0] * sizes[2]));
}

Shape Conv1dImpl::bind_sources(const Shape& sources) {
  if (sources.size() != 2 || sources[0] != options.in_channels()) {
    throw ShapeError(label(), " takes [", options.in_channels(), ", length], but gets ",
                     c10::IntArrayRef(sources),
                     "; make the channels agree, or put an Unflatten before it");
  }
  const int64_t room =
      sources[1] + 2 * options.padding() - options.dilation() * (options.kernel_size() - 1) - 1;
  if (room < 0) {
    throw ShapeError(label(), " has a kernel larger than its input ", c10::IntArrayRef(sources),
                     "; pad it, or use a smaller kernel");
  }
  return {options.out_channels(), room / options.stride() + 1};
}

Tensor Conv1dImpl::apply_weights(const Tensor& sources, const Tensor& weights) const {
  return at::conv1d(sources, weights.contiguous(), {}, options.stride(), options.padding(),
                    options.dilation(), options.groups());
}

std::tuple<Tensor, Tensor, Tensor> Conv1dImpl::go_back(const Tensor& targets, const Tensor& sources,
                                                       const Tensor& weights,
                                                       bool to_sources) const {
  std::tuple<Tensor, Tensor, Tensor> gradients;
  in_fixed_order(exact(), [&] {
    gradients = at::convolution_backward(
        targets, sources, weights.contiguous(), {}, options.stride(), options.padding(),
        options.dilation(), false, 0, options.groups(), {to_sources, !to_sources, false});
  });
  return gradients;
}

Tensor Conv1dImpl::apply_transposed(const Tensor& targets, const Tensor& weights) const {
  const Tensor like = targets.new_empty(source_shape().after({targets.size(0)}));
  return std::get<0>(go_back(targets, like, weights, true));
}

Tensor Conv1dImpl::outer(const Tensor& sources, const Tensor& targets) const {
  return std::get<1>(go_back(targets, sources, weight.to(sources.scalar_type()), false));
}

// `channel` counts within its group.
void Conv1dImpl::list(int64_t channel, int64_t tap, int64_t filter, int64_t partner) {
  slots_.push_back((channel * options.kernel_size() + tap) * options.out_channels() + filter);
  partners_.push_back(static_cast<int32_t>(partner));
}

Fan Conv1dImpl::from_source(int64_t source) {
  const int64_t depth = weight.size(1), filters = options.out_channels() / options.groups();
  const int64_t length = source_shape()[1], places = target_shape()[1], channel = source / length;
  slots_.clear();
  partners_.clear();
  for (int64_t tap = 0; tap < options.kernel_size(); ++tap) {
    const int64_t start = source % length + options.padding() - tap * options.dilation();
    if (start < 0 || start % options.stride() != 0 || start / options.stride() >= places) continue;
    for (int64_t k = 0, filter = channel / depth * filters; k < filters; ++k, ++filter) {
      list(channel % depth, tap, filter, filter * places + start / options.stride());
    }
  }
  return {.count = std::ssize(slots_), .slots = slots_.data(), .partners = partners_.data()};
}

Fan Conv1dImpl::to_target(int64_t target) {
  const int64_t depth = weight.size(1), length = source_shape()[1], places = target_shape()[1];
  const int64_t filter = target / places;
  const int64_t first_channel = filter / (options.out_channels() / options.groups()) * depth;
  slots_.clear();
  partners_.clear();
  for (int64_t tap = 0; tap < options.kernel_size(); ++tap) {
    const int64_t at =
        target % places * options.stride() - options.padding() + tap * options.dilation();
    for (int64_t c = 0; at >= 0 && at < length && c < depth; ++c) {
      list(c, tap, filter, (first_channel + c) * length + at);
    }
  }
  return {.count = std::ssize(slots_), .slots = slots_.data(), .partners = partners_.data()};
}

Module::OptionChange Conv1dImpl::option_change(const std::string& option) const {
  const OptionChange shared = ConnectionLayerImpl::option_change(option);
  return shared == OptionChange::unknown ? OptionChange::refused : shared;
}

// A synapse walked on its own costs about as much as 50 in oneDNN, whose call costs 5,000 of those.
bool Conv1dImpl::prefers_events(Signal& input) const {
  const int64_t fan = weight.numel() / options.in_channels() / options.stride() + 1;
  return input.activity() * fan < 5000 + input.rows() * input.width() * fan / 50;
}

SNN_REGISTER(
    module_types(), Conv1dImpl, "Conv1d", "a convolution along one axis of each step",
    R"({"in_channels": 2, "out_channels": 3, "kernel_size": 3, "padding": 1, "delay": 1})");

}  // namespace snn
