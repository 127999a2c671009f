#include "snn/learning/zeroth_order.h"

#include <ATen/Context.h>
#include <c10/util/ScopeExit.h>
#include <torch/types.h>
#include <torch/utils.h>

#include <numbers>

#include "dotted.h"

namespace snn {
namespace {

/// Directions are made this many elements at a time, so their memory does not grow with the model.
constexpr int64_t kDirectionPiece = 1 << 16;
constexpr int64_t kSignsPerDraw = 128, kNormalsPerDraw = 4;

void fill_signs(const RandomBits& bits, float* out) {
  static constexpr auto kNibbles = [] {
    std::array<std::array<float, 4>, 16> signs{};
    for (size_t i = 0; i < 64; ++i) signs[i / 4][i % 4] = (i / 4 >> i % 4 & 1) != 0 ? 1 : -1;
    return signs;
  }();
  for (size_t i = 0; i < kSignsPerDraw; i += 4) {
    std::memcpy(out + i, kNibbles[bits.word[i / 32] >> i % 32 & 15].data(), 4 * sizeof(float));
  }
}

void fill_normals(const RandomBits& bits, float* out) {
  for (size_t i = 0; i < kNormalsPerDraw; i += 2) {
    const float radius = std::sqrt(-2 * std::log(to_uniform(bits.word[i])));
    const float angle = 2 * std::numbers::pi_v<float> * to_uniform(bits.word[i + 1]);
    out[i] = radius * std::cos(angle);
    out[i + 1] = radius * std::sin(angle);
  }
}

const SGD* stateless_sgd(const Optimizer* optimizer) {
  const auto* sgd = dynamic_cast<const SGD*>(optimizer);
  return sgd != nullptr && sgd->options.momentum() == 0 ? sgd : nullptr;
}

/// What an evaluation may change: the network's state, and torch's own random generators.
class Snapshot {
 public:
  Snapshot(const std::vector<StateEntry>& entries, torch::Device device) : entries_(&entries) {
    for (const auto& entry : entries) values_.push_back(entry.get().clone());
    keep_generator(torch::kCPU);
    if (device.is_cuda()) keep_generator(device);
  }

  void restore() {
    for (size_t i = 0; i < values_.size(); ++i) (*entries_)[i].set(values_[i]);
    for (auto& [generator, state] : generators_) {
      const std::scoped_lock lock(generator.mutex());
      generator.set_state(state);
    }
  }

  void restore_persistent() const {
    for (size_t i = 0; i < values_.size(); ++i) {
      if ((*entries_)[i].lifetime == Lifetime::persistent) (*entries_)[i].set(values_[i]);
    }
  }

 private:
  void keep_generator(torch::Device device) {
    at::Generator generator = at::globalContext().defaultGenerator(device);
    const std::scoped_lock lock(generator.mutex());
    generators_.emplace_back(generator, generator.get_state());
  }

  const std::vector<StateEntry>* entries_;
  std::vector<Tensor> values_;
  std::vector<std::pair<at::Generator, Tensor>> generators_;
};

}  // namespace

ZOSGD::ZOSGD(torch::nn::Module& network, ZOSGDOptions options)
    : options(std::move(options)),
      state_(state_entries(network)),
      owner_(network.weak_from_this().lock()),
      stream_(static_cast<int64_t>(new_random_stream().key)),
      piece_(torch::empty({kDirectionPiece}, torch::kFloat32)) {
  this->options.validate();
  declare("stream", stream_);
  declare("steps", steps_);
  std::erase_if(state_, [](const auto& entry) { return entry.lifetime == Lifetime::parameter; });

  const auto& chosen = this->options.parameters();
  const auto all = network.named_parameters();
  for (const auto& path : chosen) {
    if (std::ranges::none_of(all.keys(), [&](const auto& key) { return is_within(key, path); })) {
      throw OptionError({"parameters"}, "no parameter '" + path + "'" + suggest(path, all.keys()));
    }
  }
  std::set<const void*> seen;  // a tied weight has several names
  for (const auto& item : all) {
    const std::string& name = item.key();
    const auto selects = [&](const std::string& path) { return is_within(name, path); };
    if (!chosen.empty() && std::ranges::none_of(chosen, selects)) continue;
    if (!item.value().is_floating_point()) continue;
    if (!seen.insert(item.value().unsafeGetTensorImpl()).second) continue;
    const size_t dot = name.rfind('.');
    const auto& owner = find_module(network, dot == std::string::npos ? "" : name.substr(0, dot));
    weights_.push_back({item.value(), dynamic_cast<const Module*>(&owner), std::ssize(weights_)});
  }
}

std::vector<ZOSGD::Weight> ZOSGD::learning_weights() const {
  std::vector<Weight> weights;
  for (const Weight& weight : weights_) {
    if (learning() && (weight.owner == nullptr || !weight.owner->frozen()))
      weights.push_back(weight);
  }
  return weights;
}

void ZOSGD::add_direction(const Tensor& target, const Weight& weight, size_t direction,
                          double scale) {
  if (!target.is_non_overlapping_and_dense()) {
    const Tensor packed = target.contiguous();
    add_direction(packed, weight, direction, scale);
    target.copy_(packed);
    return;
  }
  const Random random = Random{static_cast<uint64_t>(stream_)}.fork(weight.index);
  const bool signs = options.distribution() == "sign";
  const int64_t width = signs ? kSignsPerDraw : kNormalsPerDraw;
  const bool native = target.is_cpu() && target.scalar_type() == torch::kFloat32;
  if (native) target.unsafeGetTensorImpl()->bump_version();
  auto* out = piece_.data_ptr<float>();
  for (int64_t start = 0; start < target.numel(); start += kDirectionPiece) {
    const int64_t count = std::min(kDirectionPiece, target.numel() - start);
    for (int64_t i = 0; i < count; i += width) {
      const RandomBits bits =
          random.bits(steps_, static_cast<int64_t>(direction), (start + i) / width);
      (signs ? fill_signs : fill_normals)(bits, out + i);
    }
    if (native) {  // a small model's step is otherwise mostly calls of ATen
      float* const w = target.mutable_data_ptr<float>() + start;
      for (int64_t i = 0; i < count; ++i) w[i] += static_cast<float>(scale) * out[i];
      continue;
    }
    target.as_strided({count}, {1}, target.storage_offset() + start)
        .add_(piece_.narrow(0, 0, count).to(target.options()), scale);
  }
}

ZOSGD::Slopes ZOSGD::measure(const Objective& objective, const std::vector<Weight>& weights) {
  if (weights.empty()) return {objective(), {}};
  ++steps_;
  Snapshot before(state_, weights[0].tensor.device());
  std::vector<Tensor> copies;
  for (size_t i = 0; options.keep_copy() && i < weights.size(); ++i) {
    copies.push_back(weights[i].tensor.clone());
  }

  size_t direction = 0;
  double offset = 0;
  const auto move_to = [&](double target) {
    for (size_t i = 0; i < weights.size(); ++i) {
      if (!copies.empty()) weights[i].tensor.copy_(copies[i]);
      const double distance = copies.empty() ? target - offset : target;
      if (distance != 0) add_direction(weights[i].tensor, weights[i], direction, distance);
    }
    offset = target;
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
  if (!std::isfinite(slopes.loss)) slopes.along.clear();
  return slopes;
}

double ZOSGD::estimate(const Objective& objective) {
  const torch::NoGradGuard no_grad;
  const auto weights = learning_weights();
  const Slopes slopes = measure(objective, weights);
  for (size_t direction = 0; direction < slopes.along.size(); ++direction) {
    for (const Weight& weight : weights) {
      add_direction(gradient_of(weight.tensor), weight, direction, slopes.along[direction]);
    }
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
  const Slopes slopes = measure(objective, weights);
  for (const Weight& weight : weights) {
    const auto is_it = [&](const Tensor& parameter) { return parameter.is_same(weight.tensor); };
    if (slopes.along.empty() || std::ranges::none_of(sgd.parameters(), is_it)) continue;
    if (const double decay = sgd.options.weight_decay(); decay > 0) {
      weight.tensor.mul_(1 - sgd.lr() * decay);
    }
    for (size_t direction = 0; direction < slopes.along.size(); ++direction) {
      add_direction(weight.tensor, weight, direction, -sgd.lr() * slopes.along[direction]);
    }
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
