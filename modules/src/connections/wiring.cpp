// How a connection's weights and delays start.
#include <c10/util/ScopeExit.h>

#include "connections/delay_line.h"
#include "distributions.h"
#include "internals.h"
#include "pool.h"
#include "rounding.h"
#include "snn/core/cpu.h"
#include "snn/core/distributed.h"
#include "snn/modules/connection.h"
#include "tensor_memory.h"

namespace snn {
namespace {

constexpr int64_t kLongestDelay = std::numeric_limits<int16_t>::max();

// A delay in whole steps, or why it is none.
Tensor delay_in_steps(const Tensor& delay, double unit, const char* key, std::string& problem) {
  const Tensor steps = delay / unit, whole = steps.round();
  if ((steps < 0).any().item<bool>()) {
    throw OptionError({key}, concat("cannot be negative, got ", delay.min().item<double>()));
  }
  const Tensor off = (steps - whole).abs() > 1e-4 * whole.clamp_min(1);
  if (off.any().item<bool>()) {
    const auto value = delay.masked_select(off)[0].item<double>();
    problem = concat(key, ": ", value, " is no whole number of steps");
    if (std::string_view(key).ends_with("_ms")) {
      problem = concat(key, ": ", value, " ms is no multiple of dt = ", unit, " ms");
    } else {
      throw OptionError({key}, concat("must be whole steps, got ", value, "; delay_ms takes ms"));
    }
  }
  if (whole.numel() && whole.max().item<double>() > kLongestDelay) {
    throw OptionError({key}, concat("is longer than the limit of ", kLongestDelay, " steps"));
  }
  return whole.to(at::kShort).contiguous();
}

std::shared_ptr<const detail::Quantiles> quantiles_of(const std::optional<Values>& values) {
  if (!values || !values->distribution()) return nullptr;
  return std::make_shared<detail::Quantiles>(*values->distribution());
}

}  // namespace

ConnectionLayerImpl::ConnectionLayerImpl()
    : wiring_(random().fork(0)), line_(std::make_unique<DelayLine>(*this)) {}

ConnectionLayerImpl::~ConnectionLayerImpl() = default;

void ConnectionLayerImpl::define(ConnectionSettings settings) {
  settings_ = std::move(settings);
  if (settings_.delay && settings_.delay_ms) throw OptionError({"delay_ms"}, "give this or delay");
  if (settings_.max_delay && settings_.max_delay_ms) {
    throw OptionError({"max_delay_ms"}, "give this or max_delay");
  }
  if (settings_.subtract_trace && !settings_.trace) settings_.trace.emplace();
  if (settings_.trace) trace_ = std::make_unique<Trace>(*this, "trace", *settings_.trace, false);
  drawn_delays_ = quantiles_of(settings_.delay_ms ? settings_.delay_ms : settings_.delay);
  resolve_delays();
  await_part();
  rewire();
  for (const auto& [name, member] :
       {std::pair("bias", &bias), {"mask", &mask}, {"delay", &delay}}) {
    if (!member->defined()) watch_tensor(name, *member);
  }
  Internals::accept_options(*this);
}

void ConnectionLayerImpl::rewire() {
  {
    const OrdinaryTensors guard;
    wire();
  }
  wired_version_ = version_of(weight);
  structure_ = buffers(false);
}

Module::Role ConnectionLayerImpl::role() const {
  // Its shard is built afresh, from the same random numbers as the whole was.
  if (!part() && version_of(weight).second != wired_version_.second) {
    refuse_division(
        "its weights have been changed; distribute the network first, and then load them");
  }
  return Role::connection;
}

int64_t ConnectionLayerImpl::own_count(int64_t whole) const {
  return part() ? part()->size() : whole;
}
int64_t ConnectionLayerImpl::own_id(int64_t n) const { return part() ? part()->ids[n] : n; }

Tensor ConnectionLayerImpl::own_rows(const Tensor& values) const {
  return part() ? part()->select(values) : values;
}

// The shortest and the longest delay that the distribution can give, in steps.
Tensor ConnectionLayerImpl::span_of_drawn_delays() {
  const char* key = settings_.delay_ms ? "delay_ms" : "delay";
  drawn_delay_unit_ = settings_.delay_ms ? dt() : 1;
  const double longest = nearest_step(drawn_delays_->highest(), drawn_delay_unit_);
  if (drawn_delays_->lowest() < 0)
    throw OptionError({key}, "can be drawn below 0; bound it with low");
  if (longest > kLongestDelay) {
    throw OptionError({key}, concat("can be drawn above the limit of ", kLongestDelay,
                                    " steps; bound it with high"));
  }
  return at::tensor({nearest_step(drawn_delays_->lowest(), drawn_delay_unit_), longest},
                    at::kDouble)
      .to(at::kShort);
}

// Returns whether the delays have changed.
bool ConnectionLayerImpl::resolve_delays() {
  if (!lag()) return false;
  delay_problem_.clear();
  const double old_unit = drawn_delay_unit_;
  const Tensor steps =
      drawn_delays_ ? span_of_drawn_delays()
      : settings_.delay_ms
          ? delay_in_steps(settings_.delay_ms->tensor(), dt(), "delay_ms", delay_problem_)
          : delay_in_steps(settings_.delay.value_or(0.0).tensor(), 1, "delay", delay_problem_);
  const int64_t shortest = steps.numel() ? steps.min().item<int64_t>() : 0;
  int64_t longest = steps.numel() ? steps.max().item<int64_t>() : 0;
  if (settings_.max_delay || settings_.max_delay_ms) {
    const bool in_ms = settings_.max_delay_ms.has_value();
    const char* key = in_ms ? "max_delay_ms" : "max_delay";
    const Values limit =
        in_ms ? *settings_.max_delay_ms : static_cast<double>(*settings_.max_delay);
    longest = delay_in_steps(limit.tensor(), in_ms ? dt() : 1, key, delay_problem_).item<int64_t>();
    if (steps.dim() > 0)
      throw OptionError({key}, "needs a single shortest delay, not one per synapse");
    if (longest < shortest) delay_problem_ = concat(key, ": is shorter than the shortest delay");
    longest = std::max(longest, shortest);
  }
  const bool changed =
      shortest != min_delay_ || longest != max_delay_ || old_unit != drawn_delay_unit_;
  min_delay_ = shortest;
  max_delay_ = longest;
  delay_steps_ = steps.dim() > 0 && !drawn_delays_ ? steps : Tensor();
  return changed;
}

void ConnectionLayerImpl::refresh() {
  const bool had_own = has_synapse_delays();
  if (!resolve_delays() || !(had_own || has_synapse_delays())) return;
  // The delays are in ms, and dt has changed. They are drawn from the clock's stream, which clones
  // and checkpoints carry, so that all of those get the same ones.
  const Random own = std::exchange(wiring_, random().fork(0));
  const bool as_wired = version_of(weight) == wired_version_ && own.key == wiring_.key;
  const auto restore = c10::make_scope_exit([&] { wiring_ = own; });
  const OrdinaryTensors guard;
  redraw_delays();
  structure_ = buffers(false);
  wired_version_ = as_wired ? version_of(weight) : Version(nullptr, -1);
}

void ConnectionLayerImpl::redraw_delays() {
  std::vector<std::pair<Tensor, Tensor>> kept;  // each tensor, and its present memory
  for (const Tensor& tensor : {weight, bias, mask}) {
    if (tensor.defined()) kept.emplace_back(tensor, tensor.detach());
  }
  wire();
  for (const auto& [tensor, memory] : kept) tensor.set_data(memory);
}

Module::OptionChange ConnectionLayerImpl::option_change(const std::string& option) const {
  if (option == "init" || option == "weight") return OptionChange::needs_reset_parameters;
  const bool ours = option.find("delay") != std::string::npos || option.ends_with("trace");
  return ours ? OptionChange::refused : OptionChange::unknown;
}

std::optional<int64_t> ConnectionLayerImpl::lag() const {
  const bool given =
      settings_.delay || settings_.delay_ms || settings_.max_delay || settings_.max_delay_ms;
  return given ? std::optional(min_delay_) : std::nullopt;
}

void ConnectionLayerImpl::choose_lag(int64_t steps) { min_delay_ = max_delay_ = steps; }

void ConnectionLayerImpl::reset_parameters() {
  const auto changed = Internals::options_to_reset(*this);
  for (const AnyOption* option : changed) {
    const std::string_view name = option->name();
    if (name == "init") decode(option->describe(), settings_.init);
    if (name == "weight") decode(option->describe(), settings_.weight);
  }
  wiring_ = new_random_stream();
  rewire();
  Internals::accept_options(*this, changed);
}

void ConnectionLayerImpl::put(Tensor& member, const std::string& name, const Tensor& value) {
  const Tensor placed = ordinary(placement().convert(value));
  const auto parameters = named_parameters(false), buffers = named_buffers(false);
  if (const Tensor* registered =
          parameters.contains(name) ? parameters.find(name) : buffers.find(name)) {
    member = *registered;
    member.set_data(placed);
    member.mutable_grad().reset();
  } else if (&member == &weight || &member == &bias) {
    member = register_parameter(name, placed, false);
  } else {
    member = register_buffer(name, placed);
  }
  watch_tensor(name, member);
}

void ConnectionLayerImpl::begin_wiring(const Shape& sizes, double fan_in, double fan_out) {
  const auto expect_fit = [&](const Tensor& values, const char* key) {
    if (!values.defined() || values.dim() == 0 || values.sizes() == c10::IntArrayRef(sizes)) return;
    throw OptionError(
        {key}, sizes.empty()
                   ? "must be one number or a distribution where synapses are drawn at random"
                   : expect_shape(sizes, values));
  };
  drawn_weights_ = quantiles_of(settings_.weight);
  if (!drawn_weights_) expect_fit(settings_.weight.value_or(0.0).tensor(), "weight");
  expect_fit(delay_steps_, settings_.delay_ms ? "delay_ms" : "delay");

  const InitOptions& init = settings_.init;
  const std::string& type = init.type();
  if (type == "dirac" && sizes.size() < 2)
    throw OptionError({"init"}, "dirac needs a dense connection");
  const double n = std::max(fan_in, 1.0);
  const double variance = 2 / (type.starts_with("xavier") ? n + fan_out : n);
  double base = init.low(), spread = init.high() - init.low(), scale = init.gain();
  if (type == "normal") std::tie(base, spread) = std::pair(init.mean(), init.std());
  if (type == "default") std::tie(base, spread) = std::pair(-1, 2);
  if (type == "default" || type == "scaled_uniform") scale /= std::sqrt(n);
  if (type.starts_with("xavier") || type.starts_with("kaiming")) {
    std::tie(base, spread) = type.ends_with("normal") ? std::pair(0.0, 1.0) : std::pair(-1.0, 2.0);
    scale *= std::sqrt(type.ends_with("normal") ? variance : 3 * variance);
  }
  draw_ = {type.ends_with("normal"), static_cast<float>(base * scale),
           static_cast<float>(spread * scale)};
}

float ConnectionLayerImpl::initial_weight(int64_t position, int64_t target, int64_t source) const {
  if (drawn_weights_)
    return static_cast<float>((*drawn_weights_)(wiring_.bits(0, target, source).word[0]));
  if (const auto& given = settings_.weight) {
    return static_cast<float>(
        given->tensor().const_data_ptr<double>()[given->is_scalar() ? 0 : position]);
  }
  const float z =
      draw_.normal ? wiring_.normal(0, target, source) : wiring_.uniform(0, target, source);
  return draw_.base + draw_.spread * z;
}

int16_t ConnectionLayerImpl::initial_delay(int64_t position, int64_t target, int64_t source) const {
  if (delay_steps_.defined()) return delay_steps_.const_data_ptr<int16_t>()[position];
  const uint64_t bits = wiring_.bits(1, target, source).word[0];
  if (drawn_delays_) {
    const double steps = nearest_step((*drawn_delays_)(bits), drawn_delay_unit_);
    return static_cast<int16_t>(std::clamp(static_cast<int64_t>(steps), min_delay_, max_delay_));
  }
  return static_cast<int16_t>(min_delay_ + (bits * (max_delay_ - min_delay_ + 1) >> 32));
}

void ConnectionLayerImpl::wire_dense(const Shape& whole, const Shape& layout, bool with_bias,
                                     double fan_out) {
  const int64_t targets = own_count(whole[0]), inputs = whole.numel() / whole[0];
  Shape sizes = whole;
  sizes[0] = targets;
  expect_memory("its synapses",
                static_cast<double>(sizes.numel()) * (has_synapse_delays() ? 6 : 4));
  begin_wiring(whole, static_cast<double>(inputs), fan_out);
  // The targets are the fastest axis. Input i of the options' tensors is row `rows[i]` in memory.
  // `empty_permuted` itself gives a view, which would keep its first memory through any `set_data`.
  const Shape strides = at::empty_permuted(sizes, layout, at::kMeta).strides();
  const Tensor weights = at::empty_strided(sizes, strides, at::kFloat);
  const Tensor delays =
      has_synapse_delays() ? at::empty_strided(sizes, strides, at::kShort) : Tensor();
  prefer_huge_pages(weights.mutable_data_ptr(), weights.nbytes());
  auto* const w = weights.mutable_data_ptr<float>();
  auto* const d = delays.defined() ? delays.mutable_data_ptr<int16_t>() : nullptr;
  cpu::parallel_for(inputs, 60 * targets, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      int64_t row = 0;
      for (int64_t axis = std::ssize(sizes) - 1, rest = i; axis > 0; rest /= sizes[axis--]) {
        row += rest % sizes[axis] * weights.stride(axis);
      }
      for (int64_t n = 0; n < targets; ++n) {
        const int64_t id = own_id(n);
        w[row + n] = initial_weight(id * inputs + i, id, i);
        if (d) d[row + n] = initial_delay(id * inputs + i, id, i);
      }
    }
  });
  if (settings_.init.type() == "dirac" && !settings_.weight) {
    Tensor centre = weights.zero_();
    while (centre.dim() > 2) centre = centre.select(2, centre.size(2) / 2);
    for (int64_t n = 0; n < targets; ++n) {
      if (own_id(n) < sizes[1]) centre[n][own_id(n)] = settings_.init.gain();
    }
  }
  weight_strides_ = weights.strides();
  put(weight, "weight", weights);
  if (delays.defined()) put(delay, "delay", delays);
  if (!with_bias) return;
  const Tensor biases = at::empty({targets}, at::kFloat);
  for (int64_t n = 0; n < targets; ++n) {
    biases.mutable_data_ptr<float>()[n] =
        (2 * wiring_.uniform(2, own_id(n), 0) - 1) / std::sqrt(static_cast<float>(inputs));
  }
  put(bias, "bias", biases);
}

}  // namespace snn
