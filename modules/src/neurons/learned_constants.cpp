#include "neurons/learned_constants.h"

#include <torch/types.h>

#include "cpu/gather.h"
#include "internals.h"
#include "tensor_memory.h"
#include "transfers.h"

namespace snn {

void decode(const Description& from, LearnOptions& value) {
  from.is_string() ? value.parse({{"option", from}}) : value.parse(from);
}

void decode(const Description& from, LearnList& values) {
  values.clear();
  if (!from.is_null()) decode<LearnOptions>(from, values);
}

Description encode(const LearnList& values) {
  return values.empty() ? Description() : encode<LearnOptions>(values);
}

namespace detail {
namespace {

// Relative steps: of a central difference, whose error in float64 is then about 1e-11, and by which
// a value stays clear of where its model is invalid.
constexpr double kDifference = 6e-6, kClearance = 1e-4;

Tensor sum_of_samples(const Tensor& values) {
  const Shape shape = values.sizes().slice(1);
  if (!is_native(values, shape)) return values.sum(0);
  Tensor sum = empty_rows({}, shape, {}).zero_();
  cpu::add_column_sums(values.const_data_ptr<float>(), values.size(0), shape.numel(),
                       sum.mutable_data_ptr<float>());
  return sum;
}

}  // namespace

void assign_options(OptionSet& options, const std::map<std::string, Values>& values) {
  for (const AnyOption* option : options.list()) {
    const auto found = values.find(option->name());
    if (found == values.end() || const_cast<AnyOption*>(option)->assign(found->second)) continue;
    throw OptionError(
        {}, concat("'", found->first, "' cannot be learned",
                   found->second.is_scalar() ? ", as it is no real number"
                                             : " for each neuron or channel, as it is one "
                                               "number; make it an Option<Values>"));
  }
}

std::map<int, Tensor> ConstantChain::sums(Tape& tape, const Signal& output) const {
  std::map<int, Tensor> all;
  for (const Term& term : terms) {
    if (term.initial) continue;
    Tensor& sum = tape.adjoint(this, key_of(term));
    if (!sum.defined())
      sum = zero_rows({output.batch()}, output.shape(), output.placement().wide());
    all[term.index] = sum;
  }
  return all;
}

void ConstantChain::add_initial(Tape& tape, const std::vector<Tensor>& gradients,
                                const Tensor& drawn) const {
  for (const Term& term : terms) {
    if (!term.initial) continue;
    const Tensor& gradient = gradients[term.index];
    tape.adjoint(this, key_of(term)) =
        term.index == 0 && drawn.defined() ? gradient * (1 - drawn) : gradient;
  }
}

void ConstantChain::finish(Tape& tape) const {
  std::map<int64_t, Tensor> totals;
  for (const Term& term : terms) {
    const Tensor& gradient = gradient_of(term.parameter);
    const Tensor& sums = tape.adjoint(this, key_of(term));
    if (!sums.defined()) continue;
    Tensor& total = totals[key_of(term)];
    if (!total.defined()) total = sum_of_samples(sums).to(term.slope.scalar_type());
    gradient.add_((total * term.slope).sum_to_size(term.spread).reshape(gradient.sizes()));
  }
}

Tensor LearnedConstants::Constant::value_of(const Tensor& p) const {
  if (through == Through::value) return p;
  if (through == Through::exp) return min + p.exp();
  return min + (max - min) * (through == Through::sigmoid ? p.sigmoid() : p);
}

Tensor LearnedConstants::Constant::parameter_of(const Tensor& v) const {
  if (through == Through::value) return v;
  if (through == Through::exp) return (v - min).log();
  const Tensor place = (v - min) / (max - min);
  return through == Through::sigmoid ? place.logit() : place;
}

Tensor LearnedConstants::Constant::slope() const {
  if (through == Through::exp) return value - min;
  if (through == Through::sigmoid) return (value - min) * (max - value) / (max - min);
  return Values(through == Through::range ? max - min : 1).tensor();
}

LearnedConstants::LearnedConstants(NeuronImpl& owner, DynamicsMaker make)
    : owner_(&owner), make_(std::move(make)) {
  if (!owner.dynamics_ || !owner.dynamics_->differentiable) {
    throw OptionError({},
                      "this model has no gradients for its options; choose another, such as LIF. "
                      "A model of your own gets them with `differentiable`");
  }
  const OrdinaryTensors guard;
  for (const LearnOptions& entry : owner.settings_.learn) {
    entry.validate();
    if (has(entry.option())) throw OptionError({}, concat("names '", entry.option(), "' twice"));
    add(entry, constants_.emplace_back(Constant{entry.option(), {}}));
  }
  // At a step that is short enough for any model: its network may still give it another.
  const double dt = owner.dt() * 1e-6;
  for (const Constant& constant : constants_) {
    const Tensor other = constant.value * 1.01 + 0.01;
    std::shared_ptr<Dynamics> here, there;
    try {
      here = model_with(nullptr, {}, dt);
      there = model_with(&constant, other, dt);
    } catch (const OptionError& error) {
      throw OptionError({}, concat("what is learned counts as set, and then ", error.what()));
    }
    const auto equal = [](const Values& a, const Values& b) {
      return a.tensor().equal(b.tensor());
    };
    if (std::ranges::equal(here->parameters, there->parameters, equal) &&
        std::ranges::equal(here->initial, there->initial, equal)) {
      throw OptionError(
          {}, concat("'", constant.option, "' cannot be learned, as the model's equations ",
                     "do not depend on it here; leave it out"));
    }
  }
}

Shape LearnedConstants::spread_of(const LearnOptions& entry, const Tensor& start) const {
  const std::string per = entry.per().value_or("");
  const auto& shape = owner_->settings_.shape;
  if (per == "layer" || (per.empty() && start.numel() == 1)) return {};
  if (!shape && start.numel() > 1) return start.sizes();
  if (!shape) {
    throw OptionError({}, concat("'", entry.option(), "' is learned for each ", per,
                                 ", so the neurons need the option shape; give them one"));
  }
  if (per == "neuron" || (per.empty() && start.numel() == shape->numel())) return *shape;
  Shape channels(std::vector<int64_t>(shape->size(), 1));
  channels[0] = (*shape)[0];
  return channels;
}

void LearnedConstants::add(const LearnOptions& entry, Constant& constant) {
  const std::string& name = entry.option();
  const auto refuse = [&](const auto&... reason) {
    throw OptionError({}, concat("'", name, "' ", reason...));
  };
  const AnyOption* option = find_option(*owner_->options_, name);
  if (!option) {
    std::vector<std::string> names;
    for (const AnyOption* known : owner_->options_->list()) names.emplace_back(known->name());
    refuse("is no option of this neuron", suggest(name, names));
  }
  const Description given = option->describe();
  if (!given.is_null() && !option->values() && !given.is_number_float()) {
    refuse("cannot be learned, as it is no real number; leave it out");
  }
  constant.allowed = option->allowed();
  constant.min = entry.min().value_or(constant.allowed.low);
  constant.max = entry.max().value_or(constant.allowed.high);
  if (constant.min < constant.allowed.low || constant.max > constant.allowed.high ||
      constant.min >= constant.max) {
    refuse("needs min below max, and both within [", constant.allowed.low, ", ",
           constant.allowed.high, "], but has ", constant.min, " to ", constant.max, "; set both");
  }
  const bool ranged = entry.min() && entry.max();
  const std::array ways = {"value", "range", "sigmoid", "exp"};
  const std::string way = entry.through().value_or(ranged ? "range" : "value");
  constant.through = static_cast<Through>(std::ranges::find(ways, way) - ways.begin());
  if (way != "value" && (std::isinf(constant.min) || (way != "exp" && std::isinf(constant.max)))) {
    refuse("is learned through ", way, ", and so needs a min", way == "exp" ? "" : " and a max");
  }

  const auto& implied = owner_->settings_.implied;
  if (given.is_null() && !ranged && !implied.contains(name)) {
    refuse("is unset; give it a value to start from, or a min and a max to draw one from");
  }
  Tensor start = option->values()  ? option->values()->tensor()
                 : given.is_null() ? Values(ranged ? 0 : implied.at(name)).tensor()
                                   : Values(given.get<double>()).tensor();
  constant.spread = spread_of(entry, start);
  if (given.is_null() && ranged) {
    std::vector<double> draws(constant.spread.numel());
    const Random random = owner_->random().fork(3);
    for (size_t n = 0; n < draws.size(); ++n) {
      draws[n] = std::clamp<double>(random.uniform(constants_.size(), n, 0), 1e-6, 1 - 1e-6);
    }
    start = constant.min + (constant.max - constant.min) * Values(draws).tensor();
  }
  if (owner_->settings_.shape) start = owner_->spread(start);
  if (start.numel() > constant.spread.numel()) {
    refuse("has ", start.numel(), " values, which is more than one for each ", *entry.per());
  }
  constant.value = start.numel() == constant.spread.numel() ? start.reshape(constant.spread)
                                                            : start.expand(constant.spread);
  const Tensor p = constant.parameter_of(constant.value);
  const bool inside =
      (constant.value.ge(constant.min) & constant.value.le(constant.max) & p.isfinite())
          .all()
          .item<bool>();
  if (!inside) refuse("must start inside its range, from ", constant.min, " to ", constant.max);
  constant.start_low = given.is_null() && ranged ? constant.min : start.min().item<double>();
  constant.start_high = given.is_null() && ranged ? constant.max : start.max().item<double>();

  const bool flat = constant.spread.empty() || constant.spread[0] == constant.spread.numel();
  constant.parameter = owner_->register_parameter(
      "learned_" + name, (flat ? p.reshape(-1) : p).to(at::kFloat).contiguous(), false);
  owner_->watch_tensor("learned_" + name, constant.parameter, {.wide = true});
}

bool LearnedConstants::has(const std::string& option) const {
  return std::ranges::count(constants_, option, &Constant::option) > 0;
}

// The model at the present values, or with one of them changed.
std::shared_ptr<Dynamics> LearnedConstants::model_with(const Constant* changed, const Tensor& value,
                                                       double dt) const {
  std::map<std::string, Values> all;
  // Values for channels and values for neurons must broadcast against each other.
  if (const auto& shape = owner_->settings_.shape; shape && shape->size() > 1) {
    for (const AnyOption* option : owner_->options_->list()) {
      const Values* values = option->values();
      if (values && !values->is_scalar()) all[option->name()] = owner_->spread(values->tensor());
    }
  }
  for (const Constant& constant : constants_) {
    all[constant.option] = &constant == changed ? value : constant.value;
  }
  return make_(all, dt);
}

// A model may refuse values that its option allows, such as a time constant shorter than the step.
void LearnedConstants::find_limits() {
  if (std::exchange(limits_known_, true)) return;
  for (Constant& constant : constants_) {
    const auto valid = [&](double value) {
      if (value == constant.allowed.low && constant.allowed.above_low) return false;
      try {
        model_with(&constant, Values(value).tensor(), owner_->dt());
        return true;
      } catch (const OptionError&) {
        return false;
      }
    };
    // Between the bound and a value that is valid, by bisection.
    const auto limit = [&](double bound, double inner) {
      if (std::isinf(bound) || valid(bound) || !valid(inner)) return bound;
      const double start = inner;
      for (int halvings = 0; halvings < 16; ++halvings) {
        const double middle = (bound + inner) / 2;
        (valid(middle) ? inner : bound) = middle;
      }
      return inner + kClearance * (start - inner);
    };
    constant.low = limit(constant.min, constant.start_high);
    constant.high = limit(constant.max, constant.start_low);
  }
}

void LearnedConstants::project() {
  find_limits();
  const OrdinaryTensors guard;
  for (const Constant& constant : constants_) {
    const auto bound = [&](double value) {
      return constant.parameter_of(Values(value).tensor()).item<double>();
    };
    const double low = bound(constant.low), high = bound(constant.high);
    if (std::isfinite(low) || std::isfinite(high)) constant.parameter.clamp_(low, high);
  }
}

// Writes through `data()`, as torch's optimisers make them, change no version. A GPU's values are
// therefore fetched again for each sample, and the CPU's are compared.
void LearnedConstants::read_parameters() {
  const auto changed = [&](const Constant& constant) {
    const Tensor& now = constant.parameter;
    if (!constant.read.defined() || version_of(now) != constant.version) return true;
    if (!now.is_cpu()) return owner_->clock().step == 0 && !owner_->frozen();
    return !now.is_contiguous() || now.nbytes() != constant.read.nbytes() ||
           std::memcmp(now.const_data_ptr(), constant.read.const_data_ptr(), now.nbytes()) != 0;
  };
  if (limits_known_ && std::ranges::none_of(constants_, changed)) return;
  find_limits();
  if (owner_->tape() && !owner_->frozen() && owner_->clock().step == 0) project();
  for (Constant& constant : constants_) {
    constant.read = constant.parameter.detach()
                        .to(at::Device(at::kCPU), constant.parameter.scalar_type(), false, true)
                        .contiguous();
    constant.version = version_of(constant.parameter);
    constant.value = constant.value_of(constant.read.to(at::kDouble))
                         .clamp(constant.low, constant.high)
                         .reshape(constant.spread);
  }
  current_ = false;
}

std::map<std::string, Values> LearnedConstants::values() {
  read_parameters();
  std::map<std::string, Values> all;
  for (const Constant& constant : constants_) {
    all[constant.option] = constant.spread.empty()
                               ? constant.value
                               : constant.value.reshape(constant.parameter.sizes());
  }
  return all;
}

std::shared_ptr<Dynamics> LearnedConstants::follow_parameters() {
  read_parameters();
  if (current_) return nullptr;
  chain_.reset();
  try {
    auto model = model_with(nullptr, {}, owner_->dt());
    current_ = true;
    return model;
  } catch (const OptionError& error) {
    throw Error(owner_->label(), ", with the values that it has learned: ", error.what(),
                "; or give those a min and a max");
  }
}

// A model's numbers are functions of each neuron's own options, in code that may be the user's. So
// their derivatives are central differences, in float64 and for all neurons at once.
std::vector<ConstantChain::Term> LearnedConstants::terms_of(const Constant& constant) const {
  const Tensor& value = constant.value;
  // Where 0 is invalid, the model may divide by the value, so the step shrinks with it.
  const bool singular = constant.allowed.above_low || (constant.min == 0 && constant.low > 0);
  const Tensor h = kDifference * (singular ? value.abs() : value.abs().clamp_min(1));
  const auto model_at = [&](const Tensor& moved) -> std::shared_ptr<Dynamics> {
    try {
      return model_with(&constant, moved, owner_->dt());
    } catch (const OptionError&) {  // at the very edge of what is valid, one side has to do
      return nullptr;
    }
  };
  auto above = model_at(value + h), below = model_at(value - h);
  const Tensor factor = constant.slope() / (above && below ? 2 * h : h);
  if (!above) above = owner_->dynamics_;
  if (!below) below = owner_->dynamics_;

  std::vector<ConstantChain::Term> terms;
  const auto add_terms = [&](bool initial, const std::vector<Values>& high,
                             const std::vector<Values>& low) {
    for (int k = initial && owner_->settings_.v_init ? 1 : 0; k < std::ssize(high); ++k) {
      if (high[k].tensor().equal(low[k].tensor())) continue;
      const Tensor slope =
          owner_->spread(high[k].tensor() - low[k].tensor()) * owner_->spread(factor);
      const Placement place = owner_->placement().wide();
      terms.push_back(
          {constant.parameter, owner_->spread(value).sizes(), initial, k,
           place.device.is_cpu() ? slope : upload(slope.to(place.dtype), place.device)});
    }
  };
  add_terms(false, above->parameters, below->parameters);
  add_terms(true, above->initial, below->initial);
  return terms;
}

void LearnedConstants::prepare_chain() {
  if (chain_) return;
  chain_ = std::make_shared<ConstantChain>();
  for (const Constant& constant : constants_) {
    std::ranges::move(terms_of(constant), std::back_inserter(chain_->terms));
  }
}

std::shared_ptr<const ConstantChain> LearnedConstants::record(Tape& tape) {
  Internals::record_last(tape, chain_.get(), [chain = chain_, &tape] { chain->finish(tape); });
  return chain_;
}

}  // namespace detail
}  // namespace snn
