#include "snn/learning/zeroth_order.h"

#include <ATen/Context.h>
#include <c10/util/ScopeExit.h>
#include <torch/types.h>
#include <torch/utils.h>

#include "constraints.h"
#include "dotted.h"
#include "precision.h"
#include "rule_kernels.h"
#include "transfers.h"

namespace snn {
namespace {

/// Directions are made this many elements at a time, so their memory does not grow with the model.
constexpr int64_t kDirectionPiece = 1 << 16;

void fill_signs(const RandomBits& bits, float* out) {
  static constexpr auto kNibbles = [] {
    std::array<std::array<float, 4>, 16> signs{};
    for (size_t i = 0; i < 64; ++i) signs[i / 4][i % 4] = (i / 4 >> i % 4 & 1) != 0 ? 1 : -1;
    return signs;
  }();
  for (size_t i = 0; i < device::Direction::kSignsPerDraw; i += 4) {
    std::memcpy(out + i, kNibbles[bits.word[i / 32] >> i % 32 & 15].data(), 4 * sizeof(float));
  }
}

void fill_normals(const RandomBits& bits, float* out) {
  device::Direction::normals(bits.word[0], bits.word[1], out);
  device::Direction::normals(bits.word[2], bits.word[3], out + 2);
}

/// values += scale z for a dense tensor, with z made on the host a `piece` at a time.
void add_from_host(const Tensor& values, const device::Direction& z, double scale,
                   const Tensor& piece) {
  const bool native = values.is_cpu() && values.scalar_type() == torch::kFloat32;
  auto* out = piece.data_ptr<float>();
  for (int64_t start = 0; start < values.numel(); start += kDirectionPiece) {
    const int64_t count = std::min(kDirectionPiece, values.numel() - start);
    for (int64_t i = 0; i < count; i += z.per_draw()) {
      (z.signs ? fill_signs : fill_normals)(z.draw_for(start + i), out + i);
    }
    if (native) {  // ATen's call overhead would dominate the step of a small model
      float* const w = values.mutable_data_ptr<float>() + start;
      for (int64_t i = 0; i < count; ++i) w[i] += static_cast<float>(scale) * out[i];
      continue;
    }
    values.as_strided({count}, {1}, values.storage_offset() + start)
        .add_(upload(piece.narrow(0, 0, count), values.device()).to(values.dtype()), scale);
  }
}

/// The optimiser, if its step can be made without gradient tensors or master weights.
const SGD* stateless_sgd(const Optimizer* optimizer) {
  const auto* sgd = dynamic_cast<const SGD*>(optimizer);
  const bool plain = sgd != nullptr && sgd->options.momentum() == 0;
  return plain && std::ranges::none_of(sgd->parameters(), is_16_bit) ? sgd : nullptr;
}

/// What an evaluation may change: the network's state, and torch's own random generators.
class Snapshot {
 public:
  Snapshot(const torch::nn::Module& network, torch::Device device)
      : entries_(state_entries(network)) {
    std::erase_if(entries_,
                  [](const auto& entry) { return entry.lifetime == Lifetime::parameter; });
    for (const auto& entry : entries_) values_.push_back(entry.get().clone());
    keep_generator(torch::kCPU);
    if (device.is_cuda()) keep_generator(device);
  }

  void restore() {
    for (size_t i = 0; i < values_.size(); ++i) entries_[i].set(values_[i]);
    for (auto& [generator, state] : generators_) {
      const std::scoped_lock lock(generator.mutex());
      generator.set_state(state);
    }
  }

  void restore_persistent() const {
    for (size_t i = 0; i < values_.size(); ++i) {
      if (entries_[i].lifetime == Lifetime::persistent) entries_[i].set(values_[i]);
    }
  }

 private:
  void keep_generator(torch::Device device) {
    at::Generator generator = at::globalContext().defaultGenerator(device);
    const std::scoped_lock lock(generator.mutex());
    generators_.emplace_back(generator, generator.get_state());
  }

  std::vector<StateEntry> entries_;
  std::vector<Tensor> values_;
  std::vector<std::pair<at::Generator, Tensor>> generators_;
};

}  // namespace

ZOSGD::ZOSGD(torch::nn::Module& network, ZOSGDOptions options)
    : options(std::move(options)),
      network_(&network),
      owner_(network.weak_from_this().lock()),
      stream_(static_cast<int64_t>(new_random_stream().key)),
      piece_(torch::empty({kDirectionPiece}, torch::kFloat32)) {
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
  const auto queue = Placement{target.device(), target.scalar_type()}.queue();
  if (device::can_launch<device::AddDirection>(queue)) {
    device::launch(
        queue, target.numel(),
        device::AddDirection{z, static_cast<float>(scale), target.mutable_data_ptr<float>()});
  } else {
    add_from_host(target, z, scale, piece_);
  }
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
