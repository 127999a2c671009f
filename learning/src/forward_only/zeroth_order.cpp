#include "snn/learning/zeroth_order.h"

#include <c10/util/ScopeExit.h>
#include <torch/types.h>
#include <torch/utils.h>

#include "constraints.h"
#include "dotted.h"
#include "forward_only/perturbation.h"
#include "precision.h"

namespace snn {
namespace {

/// The optimiser, if its step can be made without gradient tensors or master weights.
const SGD* stateless_sgd(const Optimizer* optimizer) {
  const auto* sgd = dynamic_cast<const SGD*>(optimizer);
  const bool plain = sgd != nullptr && sgd->options.momentum() == 0;
  return plain && std::ranges::none_of(sgd->parameters(), is_16_bit) ? sgd : nullptr;
}

}  // namespace

ZOSGD::ZOSGD(torch::nn::Module& network, ZOSGDOptions options)
    : options(std::move(options)),
      network_(&network),
      owner_(network.weak_from_this().lock()),
      stream_(static_cast<int64_t>(new_random_stream().key)) {
  this->options.validate();
  declare("stream", stream_);
  declare("steps", steps_);

  const auto& chosen = this->options.parameters();
  const auto all = network.named_parameters();
  for (const auto& path : chosen) {
    if (std::ranges::none_of(all.keys(), [&](const auto& key) { return is_within(key, path); })) {
      throw OptionError({"parameters"}, "no parameter '" + path + "'" + suggest(path, all.keys()));
    }
  }
}

// They are looked up in each step, since modules may have been added, replaced or frozen.
std::vector<ZOSGD::Weight> ZOSGD::learning_weights() {
  registered_weights_.clear();
  if (!learning()) return {};
  registered_weights_ = register_weights(*network_);
  std::set<const void*> frozen, seen;  // a tied weight has several names
  for (const auto& [path, module] : spiking_modules(*network_)) {
    if (!module->frozen()) continue;
    for (const Tensor& own : module->parameters(false)) frozen.insert(own.unsafeGetTensorImpl());
  }
  std::vector<Weight> weights;
  const auto& chosen = options.parameters();
  for (const auto& item : network_->named_parameters()) {
    const auto selects = [&](const std::string& path) { return is_within(item.key(), path); };
    if (!chosen.empty() && std::ranges::none_of(chosen, selects)) continue;
    const void* const identity = item.value().unsafeGetTensorImpl();
    if (!item.value().is_floating_point() || !seen.insert(identity).second) continue;
    if (!frozen.contains(identity)) weights.push_back({item.value(), std::ssize(seen) - 1});
  }
  return weights;
}

// With two rounding steps or more, a perturbation is applied to within a quarter of its size.
void ZOSGD::check_resolution(const Tensor& weight) const {
  if (!is_16_bit(weight) || weight.numel() == 0) return;
  const int fraction_bits = weight.scalar_type() == at::kHalf ? 10 : 7;
  const auto largest = weight.abs().max().item<double>();
  const double needed = std::exp2(std::floor(std::log2(largest)) + 1 - fraction_bits);
  if (options.epsilon() >= needed) return;
  throw OptionError({"epsilon"}, concat(options.epsilon(), " is lost to rounding on weights of ",
                                        largest, " in ", weight.scalar_type(), "; raise it to ",
                                        needed, " or more, or train in float32"));
}

void ZOSGD::add_direction(const Tensor& target, const Weight& weight, size_t direction,
                          double scale) {
  if (!target.is_non_overlapping_and_dense()) {
    const Tensor packed = target.contiguous();
    add_direction(packed, weight, direction, scale);
    target.copy_(packed);
    return;
  }
  const device::Direction z{Random{static_cast<uint64_t>(stream_)}.fork(weight.index), steps_,
                            static_cast<int64_t>(direction), options.distribution() == "sign"};
  add_random(target, z, scale, piece_);
  if (target.scalar_type() == torch::kFloat32) target.unsafeGetTensorImpl()->bump_version();
  apply_mask(weight.tensor, target);
}

ZOSGD::Slopes ZOSGD::measure(const Objective& objective, const std::vector<Weight>& weights,
                             double rate) {
  if (weights.empty()) return {objective(), {}};
  for (const Weight& weight : weights) {
    const Tensor& values = weight.tensor;
    if (values.dim() == 1 && values.stride(0) == 0) values.set_data(values.contiguous());  // shared
    check_resolution(values);
  }
  ++steps_;
  Snapshot before(*network_, weights[0].tensor.device());
  std::vector<Tensor> copies;
  for (size_t i = 0; options.keep_copy() && i < weights.size(); ++i) {
    copies.push_back(weights[i].tensor.clone());
  }

  std::vector<MasterWeights> masters(weights.size());
  size_t direction = 0;
  double offset = 0;
  const auto move_to = [&](double target) {
    for (size_t i = 0; i < weights.size(); ++i) {
      if (!copies.empty()) {
        weights[i].tensor.copy_(copies[i]);
        masters[i].clear();
      }
      const double distance = copies.empty() ? target - offset : target;
      if (distance == 0) continue;
      masters[i].update(weights[i].tensor, [&](const Tensor& values) {
        add_direction(values, weights[i], direction, distance);
      });
    }
    offset = target;
    weights_are_perturbed = target != 0;
  };
  const auto undo = c10::make_scope_exit([&] {
    move_to(0);
    before.restore_persistent();
  });

  Slopes slopes;
  const auto count = static_cast<double>(options.directions());
  const double bound = options.clip().value_or(std::numeric_limits<double>::infinity());
  for (; std::cmp_less(direction, options.directions()); ++direction) {
    if (direction > 0) before.restore();
    move_to(options.epsilon());
    const double ahead = objective();
    before.restore();
    move_to(-options.epsilon());
    const double behind = objective();
    move_to(0);
    slopes.loss += (ahead + behind) / (2 * count);
    slopes.along.push_back(std::clamp((ahead - behind) / (2 * options.epsilon()), -bound, bound) /
                           count);
  }
  const auto finite = [&](double x) {
    return std::abs(rate * x) <= std::numeric_limits<float>::max();
  };
  if (!std::isfinite(slopes.loss) || !std::ranges::all_of(slopes.along, finite)) {
    warn_once(
        "ZOSGD skipped a step whose loss or update was NaN or infinite; check "
        "the objective, or lower the learning rate");
    slopes.along.clear();
  }
  return slopes;
}

double ZOSGD::estimate(const Objective& objective) {
  const torch::NoGradGuard no_grad;
  const auto weights = learning_weights();
  const Slopes slopes = measure(objective, weights, 1);
  if (slopes.along.empty()) return slopes.loss;
  for (const Weight& weight : weights) {
    MasterWeights().update(gradient_of(weight.tensor), [&](const Tensor& gradient) {
      for (size_t direction = 0; direction < slopes.along.size(); ++direction) {
        add_direction(gradient, weight, direction, slopes.along[direction]);
      }
    });
  }
  return slopes.loss;
}

double ZOSGD::step(const Objective& objective, Optimizer& optimizer) {
  if (const SGD* sgd = stateless_sgd(&optimizer)) return step_in_place(objective, *sgd);
  optimizer.zero_grad();
  const double loss = estimate(objective);
  optimizer.step();
  return loss;
}

double ZOSGD::step_in_place(const Objective& objective, const SGD& sgd) {
  const torch::NoGradGuard no_grad;
  const auto weights = learning_weights();
  const Slopes slopes = measure(objective, weights, sgd.lr());
  for (const Weight& weight : weights) {
    const auto is_it = [&](const Tensor& parameter) { return parameter.is_same(weight.tensor); };
    if (slopes.along.empty() || std::ranges::none_of(sgd.parameters(), is_it)) continue;
    const double lr = sgd.lr_of(weight.tensor);
    if (const double decay = sgd.options.weight_decay(); decay > 0) {
      weight.tensor.mul_(1 - lr * decay);
    }
    for (size_t direction = 0; direction < slopes.along.size(); ++direction) {
      add_direction(weight.tensor, weight, direction, -lr * slopes.along[direction]);
    }
    constrain(weight.tensor);
  }
  return slopes.loss;
}

void ZOSGD::learn(Lesson& lesson) {
  const auto objective = [&] { return lesson.replay(); };
  if (const SGD* sgd = stateless_sgd(lesson.optimizer())) {
    step_in_place(objective, *sgd);
  } else {
    estimate(objective);
  }
}

SNN_REGISTER(rule_types(), ZOSGD, "ZOSGD", "zeroth-order SGD, from losses alone");

}  // namespace snn
