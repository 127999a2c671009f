// Modules, a connection and a neuron model of a user's own, against closed forms and autograd.
#include "adapting.h"
#include "check.h"

using snn::Ports;
using snn::Shape;
using snn::Signal;
using snn::SignalPtr;
using torch::Tensor;

struct GainOptions : snn::Options<GainOptions> {
  Option<int64_t> size{this, "size", snn::required, "entries", snn::at_least(1)};
  Option<double> gain{this, "gain", 0.5, "initial factor"};
};

// y = gain * x, with a gain that learns.
class GainImpl : public snn::Configured<GainImpl, GainOptions> {
 public:
  explicit GainImpl(const GainOptions& given)
      : Configured(given),
        gain(register_parameter("gain", torch::full({given.size()}, given.gain()), false)) {}

  std::optional<Shape> input_shape() const override { return options.size(); }
  std::optional<Shape> output_shape() const override { return options.size(); }

  Tensor gain;

 protected:
  Shape prepare(const Shape& input) override {
    expect_input(options.size(), input);
    return input;
  }
  bool memoryless() const override { return true; }
  void process(Ports inputs, SignalPtr& output) override {
    output->assign(inputs[0]->tensor() * gain);
    if (!tape()) return;
    output->needs_gradient = inputs[0]->needs_values = true;
    tape()->record([input = inputs[0], output, parameter = gain] {
      if (!output->gradient.defined()) return;
      snn::gradient_of(parameter).add_((output->gradient * input->tensor()).sum({0, 1}));
      if (input->needs_gradient) input->add_gradient(output->gradient * parameter);
    });
  }
};
TORCH_MODULE(Gain);
SNN_REGISTER(snn::module_types(), GainImpl, "PinnedGain", "a learned factor", R"({"size": 3})");

// The product of two ports.
class GateImpl : public snn::Module {
 public:
  std::vector<std::string> ports() const override { return {"input", "gate"}; }

 protected:
  void process(Ports inputs, SignalPtr& output) override {
    check(inputs.size() == 2, "process gets every port");
    const Tensor x = inputs[0]->tensor().clone(), gate = inputs[1]->tensor().clone();
    output->assign(x * gate);
    record(inputs[0], output, [gate](const Tensor& g) { return g * gate; });
    record(inputs[1], output, [x](const Tensor& g) { return g * x; });
  }
  std::shared_ptr<snn::Module> blank() const override { return std::make_shared<GateImpl>(); }
};
TORCH_MODULE(Gate);

struct FilterOptions : snn::Options<FilterOptions> {
  Option<double> tau{this, "tau", 4, "ms", snn::above(0)};
  Optional<double> dt{this, "dt", snn::unset, "ms", snn::above(0)};
};

// y <- exp(-dt / tau) y + x
class FilterImpl : public snn::Configured<FilterImpl, FilterOptions> {
 public:
  explicit FilterImpl(const FilterOptions& given = {}) : Configured(given) {
    declare("y", y_, snn::Lifetime::transient);
    declare("steps", steps);
    FilterImpl::refresh();
  }

  int64_t steps = 0;
  std::string expanded_at;

 protected:
  void refresh() override { decay_ = std::exp(-dt() / options.tau()); }
  void expand(snn::Graph& graph, const std::string& path) override {
    expanded_at = path;
    Configured::expand(graph, path);
  }
  Shape prepare(const Shape& input) override {
    if (!y_.defined()) y_ = torch::zeros(input.after({clock().batch}), placement().options());
    return input;
  }
  void process(Ports inputs, SignalPtr& output) override {
    std::vector<Tensor> values;
    for (const Tensor& x : inputs[0]->tensor().unbind(0)) values.push_back(y_ = decay_ * y_ + x);
    output->assign(torch::stack(values));
    steps += output->steps();
    if (!inputs[0]->needs_gradient) return;
    output->needs_gradient = true;
    snn::Tape& recorder = required_tape();
    recorder.record([&recorder, owner = this, decay = decay_, input = inputs[0], output] {
      const Tensor g = output->gradient.clone();
      Tensor& carried = recorder.adjoint(owner, 0);
      for (int64_t t = g.size(0); t-- > 0; carried = decay * g[t]) {
        if (carried.defined()) g[t].add_(carried);
      }
      input->add_gradient(g);
    });
  }

 private:
  Tensor y_;
  double decay_ = 0;
};
TORCH_MODULE(Filter);
SNN_REGISTER(snn::module_types(), FilterImpl, "PinnedFilter", "a leaky sum");

// Spikes in every third step, with no input.
class MetronomeImpl : public snn::Module {
 public:
  bool spiking() const override { return true; }
  std::optional<Shape> output_shape() const override { return 2; }

 protected:
  bool autonomous() const override { return true; }
  Shape prepare(const Shape& /*input*/) override { return 2; }
  void process(Ports /*inputs*/, SignalPtr& output) override {
    float* rows = output->write_zeros();
    for (int64_t r = 0; r < output->rows(); ++r) {
      if ((clock().step + r / output->batch()) % 3 == 0) rows[r * output->width()] = 1;
    }
  }
};
TORCH_MODULE(Metronome);

// Passes its input on after no step or one: the given number, or else what the planner chooses.
class EchoImpl : public snn::Module {
 public:
  explicit EchoImpl(std::optional<int64_t> given = {}) : steps(given.value_or(-1)), given_(given) {
    declare("last", last_, snn::Lifetime::transient);
  }

  int64_t steps;
  const snn::Module *source = nullptr, *target = nullptr;

 protected:
  std::optional<int64_t> lag() const override { return given_; }
  void choose_lag(int64_t chosen) override { steps = chosen; }
  void absorb(const SignalPtr& input) override { last_ = input->tensor().clone(); }
  bool meet_source(snn::Module& module) override {
    source = &module;
    return false;
  }
  void meet_target(snn::Module& module) override { target = &module; }

  Shape prepare(const Shape& input) override {
    if (!last_.defined()) last_ = torch::zeros(input.after({1, clock().batch}));
    return input;
  }
  void process(Ports inputs, SignalPtr& output) override {
    if (steps == 0) return snn::Module::process(inputs, output);
    if (!inputs[0]) return output->assign(last_);
    const Tensor all = torch::cat({last_, inputs[0]->tensor()});
    output->assign(all.slice(0, 0, -1));
    last_ = all.slice(0, -1);
  }

 private:
  std::optional<int64_t> given_;
  Tensor last_;
};
TORCH_MODULE(Echo);

// Gives the voltage of the neurons that feed it, and so has to advance in lockstep with them.
class ProbeImpl : public snn::Module {
 protected:
  bool meet_source(snn::Module& source) override {
    neurons_ = dynamic_cast<snn::NeuronImpl*>(&source);
    return true;
  }
  void process(Ports /*inputs*/, SignalPtr& output) override {
    check(neurons_ && output->steps() == 1, "lockstep is a step at a time");
    output->assign(neurons_->voltage().unsqueeze(0).clone());
  }

 private:
  const snn::NeuronImpl* neurons_ = nullptr;
};
TORCH_MODULE(Probe);

struct RingOptions : snn::ConnectionOptions<RingOptions> {
  Option<int64_t> size{this, "size", snn::required, "neurons at each end", snn::at_least(3)};
};

// Target i gets weight[i, 0] from source i, and weight[i, 1] from source i + 1, around a ring.
class RingImpl : public snn::Configured<RingImpl, RingOptions, snn::ConnectionLayerImpl> {
 public:
  explicit RingImpl(const RingOptions& given) : Configured(given), size_(given.size()) {
    define(options.settings());
  }

  std::optional<Shape> input_shape() const override { return size_; }
  std::optional<Shape> output_shape() const override { return size_; }
  int64_t sharing() const override { return 1; }

 protected:
  void wire() override {
    begin_wiring({size_, 2}, 2, 2);
    const Tensor values = torch::empty({size_, 2});
    for (int64_t slot = 0; slot < 2 * size_; ++slot) {
      values.data_ptr<float>()[slot] = initial_weight(slot, own_id(slot / 2), slot % 2);
    }
    put(weight, "weight", values);
  }
  Shape bind_sources(const Shape& sources) override {
    expect_input(size_, sources);
    return own_count(size_);
  }

  Tensor apply_weights(const Tensor& sources, const Tensor& weights) const override {
    return sources * weights.select(1, 0) + sources.roll(-1, 1) * weights.select(1, 1);
  }
  Tensor apply_transposed(const Tensor& targets, const Tensor& weights) const override {
    return targets * weights.select(1, 0) + (targets * weights.select(1, 1)).roll(1, 1);
  }
  Tensor outer(const Tensor& sources, const Tensor& targets) const override {
    return torch::stack({(sources * targets).sum(0), (sources.roll(-1, 1) * targets).sum(0)}, 1);
  }

  snn::Fan from_source(int64_t source) override {
    const int64_t before = (source + size_ - 1) % size_;
    slots_ = {2 * source, 2 * before + 1};
    partners_ = {static_cast<int32_t>(source), static_cast<int32_t>(before)};
    return {.count = 2, .slots = slots_.data(), .partners = partners_.data()};
  }
  snn::Fan to_target(int64_t target) override {
    partners_ = {static_cast<int32_t>(target), static_cast<int32_t>((target + 1) % size_)};
    return {.count = 2, .first_slot = 2 * target, .partners = partners_.data()};
  }

 private:
  int64_t size_;
  std::array<int64_t, 2> slots_{};
  std::array<int32_t, 2> partners_{};
};
TORCH_MODULE(Ring);
SNN_REGISTER(snn::module_types(), RingImpl, "PinnedRing", "two neighbours", R"({"size": 4})");

// The same with event-driven loops of its own.
class LoopRingImpl : public RingImpl {
 public:
  using RingImpl::RingImpl;

 protected:
  bool prefers_events(Signal& input) const override { return input.rows() > 0; }
  void propagate(Signal& input, Signal& output) override {
    float* rows = output.write_zeros();
    for (int64_t r = 0; r < input.rows(); ++r) {
      const auto events = input.events()[r];
      for (int32_t e = 0; e < events.count; ++e) {
        const snn::Fan fan = outgoing(events.index[e]);
        for (int64_t k = 0; k < fan.count; ++k) {
          rows[r * output.width() + fan.partner(k)] += events.at(e) * weights_[fan.slot(k)];
        }
        activity_.operations += fan.count;
      }
    }
  }
  void gather_gradient(Signal& input, Signal& output_gradient, float* gradient) override {
    torch::from_blob(gradient, weight.sizes())
        .add_(outer(input.tensor().flatten(0, 1), output_gradient.tensor().flatten(0, 1)));
    add_bias_gradient(output_gradient);
  }
  Tensor propagate_backward(Signal& output_gradient) override {
    const Tensor& g = output_gradient.tensor();
    return apply_transposed(g.flatten(0, 1), weight).reshape(g.sizes());
  }
};
TORCH_MODULE(LoopRing);

struct AdaptingOptions : snn::NeuronOptions<AdaptingOptions> {
  using NeuronOptions::NeuronOptions;
  Option<snn::Values> decay{this, "decay", 0.75, "of v", snn::between(0, 1)};

  std::shared_ptr<snn::Dynamics> dynamics(double /*dt*/) const {
    return snn::make_dynamics(AdaptingModel(), {decay(), 0.5, 1.0, 0.25});
  }
};
using AdaptingImpl = snn::ModelNeuron<AdaptingOptions>;
TORCH_MODULE(Adapting);
SNN_REGISTER(snn::module_types(), AdaptingImpl, "PinnedAdapting", "an adaptive threshold");

namespace {

Tensor leaky_sum(const Tensor& x, double decay) {
  std::vector<Tensor> y = {x[0]};
  for (int64_t t = 1; t < x.size(0); ++t) y.push_back(decay * y.back() + x[t]);
  return torch::stack(y);
}

Tensor one_step_later(const Tensor& x) {
  return torch::cat({torch::zeros_like(x.slice(0, 0, 1)), x.slice(0, 0, -1)});
}

Tensor ring_map(const Tensor& x, const Tensor& weight) {
  return x * weight.select(1, 0) + x.roll(-1, 2) * weight.select(1, 1);
}

void ports_and_tape() {
  Gain a(GainOptions().size(3)), b(GainOptions().size(3).gain(-2));
  snn::Network net(snn::NetworkOptions().input("a").output("filter"));
  net->add("a", a);
  net->tap("b", "a", b);
  net->add("gate", Gate());
  net->link("a", "gate");
  net->link("b", "gate", "gate");
  net->tap("filter", "gate", Filter());
  snn::BPTT bptt(net);

  const Tensor x = torch::randn({6, 2, 3}), seed = torch::randn({6, 2, 3});
  const Tensor early = net->run(x.slice(0, 0, 4)), late = net->run(x.slice(0, 4));
  bptt.backward(seed);

  const Tensor wa = leaf(a->gain), wb = leaf(b->gain);
  const Tensor expected = leaky_sum((x * wa) * (x * wa * wb), std::exp(-0.25));
  (expected * seed).sum().backward();
  check_close(torch::cat({early, late}), expected, "output");
  check_close(a->gain.grad(), wa.grad(), "gradient of the first gain");
  check_close(b->gain.grad(), wb.grad(), "gradient of the second gain");
  check_close(Gate()->step({{"input", x[0]}, {"gate", x[1]}}), x[0] * x[1], "named ports");
}

void declared_state() {
  Filter filter, fixed(FilterOptions().dt(1));
  snn::Sequential net(snn::SequentialOptions().dt(2));
  net->push_back("gain", Gain(GainOptions().size(3)));
  net->push_back("filter", filter);
  net->push_back("fixed", fixed);
  const Tensor x = torch::randn({6, 2, 3});
  const Tensor expected = leaky_sum(leaky_sum(0.5 * x, std::exp(-0.5)), std::exp(-0.25));

  check_close(net->run(x.slice(0, 0, 4)), expected.slice(0, 0, 4), "refresh sees the dt");
  check(filter->expanded_at == "filter", "expand gets the path");
  snn::save_checkpoint("filter.pt", net);
  const auto copy = std::dynamic_pointer_cast<snn::Module>(net->clone());
  const auto loaded = snn::load_checkpoint("filter.pt").network;
  check_close(copy->run(x.slice(0, 4)), expected.slice(0, 4), "a clone carries on");
  check_close(loaded->run(x.slice(0, 4)), expected.slice(0, 4), "a checkpoint carries on");
  net->to(torch::kFloat64);
  check_close(net->run(x.slice(0, 4)), expected.slice(0, 4), "state follows to()");
  net->reset_state();
  check_close(net->run(x), expected, "reset_state clears transient state");
  check(filter->steps == 12, "and keeps progress");
}

void autonomous_module() {
  Metronome source;
  const Tensor early = source->run(4), late = source->run(3);
  check_close(torch::cat({early, late}).sum({1, 2}), torch::arange(7) % 3 == 0, "spikes");
  check(source->activity().spikes == 3, "activity");
}

void planner_hooks() {
  const Tensor x = torch::randn({5, 2, 3});
  for (const auto given : {std::optional<int64_t>(), std::optional<int64_t>(1)}) {
    Gain cells(GainOptions().size(3)), next(GainOptions().size(3).gain(3));
    Echo loop(given), onward(given);
    snn::Network net(snn::NetworkOptions().input("cells").output("next"));
    net->add("cells", cells);
    net->add("next", next);
    net->connect("loop", "cells", "cells", loop);
    net->connect("onward", "cells", "next", onward);
    const Tensor expected = 3 * leaky_sum(0.5 * x, 0.5);
    const Tensor early = net->run(x.slice(0, 0, 3)), late = net->run(x.slice(0, 3));
    check_close(torch::cat({early, late}), given ? one_step_later(expected) : expected, "cycle");
    check(loop->steps == 1 && onward->steps == given.value_or(0), "chosen lags");
    check(onward->source == cells.get() && onward->target == next.get(), "neighbours");
    check(loop->source == cells.get() && loop->target == cells.get(), "neighbours on a cycle");
  }
  snn::Sequential probed(snn::LIF(snn::LIFOptions(3).decay(0.5).threshold(100.0)), Probe());
  check_close(probed->run(x), leaky_sum(x, 0.5), "lockstep with the source");
}

void connection_by_bptt() {
  for (const auto dtype : {torch::kFloat32, torch::kFloat64}) {
    LoopRing first(RingOptions().size(5));
    Ring second(RingOptions().size(5).delay(1.0)), third(RingOptions().size(5).init("normal"));
    snn::Sequential net(Gain(GainOptions().size(5)), first, second, third);
    net->to(dtype);
    snn::BPTT bptt(net);
    const Tensor x = torch::rand({6, 2, 5}).round(), seed = torch::randn({6, 2, 5});
    const Tensor y = net->run(x);
    bptt.backward(seed);

    std::vector<Tensor> w;
    for (const Tensor& parameter : net->parameters()) w.push_back(leaf(parameter));
    const Tensor expected =
        ring_map(ring_map(one_step_later(ring_map(x * w[0], w[1])), w[2]), w[3]);
    (expected * seed).sum().backward();
    check(expected.abs().sum().item<double>() > 0, "weights were drawn");
    check_close(y, expected, "output");
    for (size_t i = 0; i < w.size(); ++i) {
      check_close(net->parameters()[i].grad(), w[i].grad(), "gradient");
    }
  }
}

void connection_by_stdp() {
  for (const auto dtype : {torch::kFloat32, torch::kFloat64}) {
    Ring ring(RingOptions().size(5).weight(0.6));
    snn::Layer layer(ring, snn::LIF(5));
    layer->to(dtype);
    const snn::STDP rule(layer, snn::STDPOptions().a_plus(0.01).a_minus(0.02));
    const Tensor pre = torch::rand({20, 1, 5}).round(), post = layer->run(pre).to(torch::kFloat32);

    const auto pairs = [](const Tensor& sources, const Tensor& targets) {
      return torch::stack({sources * targets, sources.roll(-1, 2) * targets}, 3).sum({0, 1});
    };
    const double decay = std::exp(-1.0 / 20);
    check(post.sum().item<double>() > 0, "the targets fire");
    check_close(
        ring->weight,
        0.6 + 0.01 * pairs(leaky_sum(pre, decay), post) - 0.02 * pairs(pre, leaky_sum(post, decay)),
        "weights");
  }
}

void neuron_with_backward() {
  for (const auto dtype : {torch::kFloat32, torch::kFloat64}) {
    Gain gain(GainOptions().size(20).gain(1.5));
    Adapting cells(AdaptingOptions(20).surrogate_width(0.5).detach_reset(false));
    snn::Sequential net(gain, cells);
    net->to(dtype);
    snn::BPTT bptt(net);
    const Tensor x = torch::rand({8, 2, 20}), seed = torch::randn({8, 2, 20});
    const Tensor y = net->run(x);
    bptt.backward(seed);

    const Tensor w = leaf(gain->gain);
    Tensor v = torch::zeros({2, 20}, torch::kFloat64), a = v;
    std::vector<Tensor> spikes;
    for (const Tensor& input : x.unbind(0)) {
      v = 0.75 * v + w * input;
      a = 0.5 * a;
      const Tensor margin = v - 1 - a, smooth = 0.5 * torch::atan(margin / 0.5);
      spikes.push_back((margin > 0).to(torch::kFloat64) + (smooth - smooth.detach()));
      v = v * (1 - spikes.back());
      a = a + 0.25 * spikes.back();
    }
    (torch::stack(spikes) * seed).sum().backward();
    check(y.sum().item<double>() > 0, "the neurons fire");
    check_close(y, torch::stack(spikes), "spikes");
    check_close(cells->state("a"), a, "state");
    check_close(gain->gain.grad(), w.grad(), "gradient");
    check(dtype != torch::kFloat32 || std::string(cells->activity().path) == "fused", "path");
  }
}

}  // namespace

int main() {
  return run_checks({{"ports and the tape", ports_and_tape},
                     {"declared state", declared_state},
                     {"an autonomous module", autonomous_module},
                     {"the planner's hooks", planner_hooks},
                     {"a connection under BPTT", connection_by_bptt},
                     {"a connection under STDP", connection_by_stdp},
                     {"a neuron with a backward pass", neuron_with_backward}});
}
