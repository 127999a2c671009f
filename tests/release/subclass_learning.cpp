// Rules, an optimiser, a schedule, a loss and data of a user's own, against closed forms and
// autograd.
#include "check.h"

using snn::Signal;
using snn::SignalPtr;
using torch::Tensor;

struct CoincidenceOptions : snn::LocalRuleOptions<CoincidenceOptions> {
  Option<std::string> by{this, "by", "on_pre", "the hook that changes the weights",
                         snn::one_of({"on_pre", "on_post", "add", "stage", "class_error"})};
};

// w += 0.01 pre post, in each of the ways that a rule can write it.
class Coincidence : public snn::LocalRuleOf<Coincidence, CoincidenceOptions, false> {
 public:
  Coincidence(torch::nn::Module& network, const CoincidenceOptions& given)
      : LocalRuleOf(network, given) {
    declare("counts", counts, snn::Lifetime::transient);
  }

  Tensor counts;

 private:
  void observe() override {
    const Tensor spikes = post_spikes().tensor()[0];
    counts = counts.defined() ? counts + spikes : spikes.clone();
  }

  void update() override {
    check(plastic() && has_spikes(), "update is called while learning");
    Signal &pre = pre_spikes(), &post = post_spikes();
    const double rate = 0.01 / divisor(pre.batch());
    if (options.by() == "on_pre") on_pre(pre, post, 0.01);
    if (options.by() == "on_post") on_post(pre, product(post, post, scratch_), 0.01);
    if (options.by() == "class_error" && has_target()) {
      on_pre(pre, class_error(1, 0.0, scratch_), 0.01);
    }
    if (options.by() == "add") {
      add(rate * synapses().connection->correlate(pre.tensor()[0], post.tensor()[0]));
    }
    if (options.by() != "stage") return;
    snn::ConnectionLayer connection = synapses().connection;
    for (int64_t b = 0; b < post.batch(); ++b) {
      const auto fired = post.events()[b];
      for (int32_t e = 0; e < fired.count; ++e) {
        const snn::Fan fan = connection->incoming(fired.index[e]);
        for (int64_t k = 0; k < fan.count; ++k) {
          stage(fan.slot(k),
                static_cast<float>(rate) * pre.data()[b * pre.width() + fan.partner(k)]);
        }
      }
    }
    commit();
  }

  SignalPtr scratch_;
};
SNN_REGISTER(snn::rule_types(), Coincidence, "PinnedCoincidence", "Hebb's rule");

struct Counter : snn::Observer {
  void stepped(snn::Module& /*module*/, const SignalPtr& output) override {
    steps += output->steps();
    longest = std::max(longest, output->steps());
  }
  void was_reset(snn::Module& /*module*/) override { ++resets; }
  void was_moved(snn::Module& /*module*/) override { ++moves; }
  void was_divided(snn::Module& module) override { module.refuse_division("it is being counted"); }
  std::vector<const snn::Module*> lockstep() const override { return together; }

  std::vector<const snn::Module*> together;
  int64_t steps = 0, longest = 0, resets = 0, moves = 0;
};

// Fills the gradient of one dense connection from the inputs that it has seen arrive.
class DeltaRule : public snn::Rule {
 public:
  explicit DeltaRule(snn::Linear connection) : connection_(std::move(connection)) {
    declare("input", input_, snn::Lifetime::transient);
    follow(*connection_);
  }

  bool fills_gradients() const override { return true; }
  void set_target(const Tensor& labels) override { taught += labels.numel(); }
  void learn(snn::Lesson& lesson) override {
    check(lesson.optimizer() != nullptr, "the lesson has the optimiser");
    losses.push_back(lesson.replay());
    check(lesson.gradient().sizes() == lesson.output().sizes(), "the gradient fits the output");
    snn::gradient_of(connection_->weight).add_(lesson.gradient().sum(0).t().mm(input_));
  }

  int64_t taught = 0;
  std::vector<double> losses;

 private:
  void stepped(snn::Module& /*module*/, const SignalPtr& /*output*/) override {
    input_ = connection_->arrivals()->tensor()[0].clone();
  }

  snn::Linear connection_;
  Tensor input_;
};

struct MeanGradientOptions : snn::Options<MeanGradientOptions> {
  Option<double> lr{this, "lr", 0.1, "learning rate", snn::at_least(0)};
};

// Steps against the mean of all gradients so far.
class MeanGradient : public snn::Optimizer {
 public:
  using Options = MeanGradientOptions;

  explicit MeanGradient(std::vector<Tensor> parameters, const Options& given = {})
      : Optimizer(std::move(parameters), given.lr(), {"sum"}), options_(given) {}
  snn::Description describe() const override { return snn::describe_type(typeid(*this), options_); }

 private:
  void update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
              int64_t step) override {
    parameter.sub_(moments[0].add_(gradient), lr() / static_cast<double>(step));
  }

  Options options_;
};
SNN_REGISTER(snn::optimizer_types(), MeanGradient, "PinnedMeanGradient", "averaged gradients");

class Harmonic : public snn::Schedule {
 public:
  explicit Harmonic(snn::Optimizer& optimizer) : Schedule(optimizer) {}

 private:
  double rate(double initial, int64_t steps) const override {
    return initial / static_cast<double>(steps + 1);
  }
};

// Half the squared distance of the summed outputs from minus the one-hot label: the lowest wins.
class LowestWins : public snn::Criterion {
 public:
  snn::Loss operator()(const Tensor& outputs, const Tensor& labels) const override {
    const Tensor error = outputs.sum(0) + torch::one_hot(labels, outputs.size(2));
    return {error.square().sum() / (2 * labels.numel()),
            (error / labels.numel()).expand_as(outputs).contiguous()};
  }
  Tensor scores(const Tensor& outputs) const override { return -outputs.sum(0); }
  snn::Description describe() const override { return {{"type", "LowestWins"}}; }
};

// One batch an epoch: sample n is the n-th unit vector, for two steps, and has class n.
class UnitVectors : public snn::BatchSource {
 public:
  UnitVectors() { declare("given", given_); }

  std::optional<snn::Batch> next() override {
    given_ = 1 - given_;
    if (given_ == 0) return std::nullopt;
    return snn::Batch{torch::eye(3).repeat({2, 1, 1}), torch::arange(3)};
  }
  void rewind() override { given_ = 0; }
  int64_t samples() const override { return 3; }

 private:
  int64_t given_ = 0;
};

// Sample n is a 2 x 2 image filled with n.
class Ramp : public snn::Dataset {
 public:
  Ramp() {
    labels_ = {0, 1, 2, 0, 1};
    number_classes();
  }
  snn::Sample get(int64_t index) const override {
    return {.values = torch::full({1, 2, 2}, static_cast<float>(index))};
  }
};

struct JitterOptions : snn::Options<JitterOptions> {
  Option<int64_t> scale{this, "scale", 1, "factor", snn::at_least(1)};
};

// Scales a sample, and adds a random number from 0 to 2.
class Jitter : public snn::Transform {
 public:
  using Options = JitterOptions;

  explicit Jitter(const Options& options) : scale_(options.scale()) {}
  snn::Sample operator()(snn::Sample sample, snn::Dice& dice) const override {
    const auto whole = static_cast<double>(dice.between(0, 1));
    sample.values = sample.values * scale_ + whole + dice.uniform();
    return sample;
  }
  bool random() const override { return true; }

 private:
  int64_t scale_;
};
SNN_REGISTER(snn::transform_types(), Jitter, "PinnedJitter", "scales and shifts");

namespace {

snn::Layer small_layer() {
  return snn::Layer(snn::Linear(snn::LinearOptions(6, 3).bias(false).weight(0.25)), snn::LIF(3));
}

void local_rule() {
  for (const std::string by : {"on_pre", "on_post", "add", "stage", "class_error"}) {
    snn::Layer layer = small_layer();
    Coincidence rule(*layer, CoincidenceOptions().by(by).w_min(0).w_max(0.29));
    const Tensor labels = torch::tensor({2, 0}), pre = torch::rand({12, 2, 6}).round();
    rule.set_target(labels);
    const Tensor post = layer->run(pre);
    const Tensor factor = by == "class_error" ? torch::one_hot(labels, 3).expand_as(post) : post;
    const Tensor pairs = (factor.unsqueeze(3) * pre.unsqueeze(2)).sum({0, 1});
    const Tensor expected = (0.25 + 0.01 * pairs / 2).clamp_max(0.29);
    check(post.sum().item<double>() > 0, "the targets fire");
    check_close(layer->connection()->weight, expected, by);
    check_close(rule.counts, post.sum(0), "observe sees every step");

    snn::save_checkpoint("rule.pt", layer, rule);
    const snn::Model loaded = snn::load_checkpoint("rule.pt");
    check_close(dynamic_cast<Coincidence&>(*loaded.rules.at(0)).counts, post.sum(0), "checkpoint");
    layer->reset_state();
    check(!rule.counts.defined(), "reset_state reaches the rule");
    layer->eval();
    layer->run(pre);
    check_close(layer->connection()->weight, expected, "nothing is learned in eval mode");
  }
}

void observer() {
  snn::Layer layer = small_layer();
  Counter counter;
  counter.together = {layer->connection().get(), layer->neuron().get()};
  layer->neuron()->attach(&counter);
  layer->run(torch::ones({7, 2, 6}));
  layer->reset_state();
  layer->to(torch::kFloat64);
  layer->neuron()->detach(&counter);
  layer->run(torch::ones({7, 2, 6}));
  check(counter.steps == 7 && counter.longest == 1, "it sees each step");
  check(counter.resets == 1 && counter.moves >= 1, "and resets and moves");
}

void trainer() {
  snn::Linear connection(snn::LinearOptions(3, 3).bias(false));
  snn::Sequential net(connection);
  Tensor w = leaf(connection->weight), sum = torch::zeros_like(w);
  const auto rule = std::make_shared<DeltaRule>(connection);
  const auto optimizer = std::make_shared<MeanGradient>(net->parameters());
  optimizer->set_lr(0.4);
  snn::Trainer fitter(net.ptr(),
                      {.rules = {rule},
                       .loss = std::make_shared<LowestWins>(),
                       .optimizer = optimizer,
                       .schedule = std::make_shared<Harmonic>(*optimizer)},
                      snn::TrainerOptions().epochs(4));
  int batches = 0;
  fitter.on_batch([&](snn::Trainer&) { ++batches; });
  UnitVectors data;
  check(fitter.fit(data) && batches == 4 && rule->taught == 12, "four epochs of one batch");

  for (int step = 1; step <= 4; ++step) {
    const Tensor loss = (2 * w + torch::eye(3)).square().sum() / 6;
    loss.backward();
    check(std::abs(rule->losses[step - 1] - loss.item<double>()) < 1e-5, "loss");
    sum = sum + w.grad();
    w = leaf(w - 0.4 / step * sum / step);
  }
  check_close(connection->weight, w, "weights");
  const snn::Metrics metrics = fitter.evaluate(data);
  check(metrics.samples == 3 && metrics.accuracy == 1, "the criterion's scores decide");
  check_close(metrics.confusion, torch::eye(3), "confusion");
  for (const char* key : {"epoch", "batches", "time", "lr", "train"}) {
    check(fitter.history().back().contains(key), key);
  }

  snn::save_checkpoint("optimizer.pt", net, optimizer);
  const snn::Model loaded = snn::load_checkpoint("optimizer.pt");
  const Tensor weight = loaded.network->parameters().at(0);
  snn::gradient_of(weight).fill_(1);
  loaded.optimizer->step();
  check_close(weight, w - 0.4 / 5 * (sum + 1) / 5, "the optimiser resumes");
}

void data() {
  const auto ramp = std::make_shared<Ramp>();
  check(ramp->size() == 5 && ramp->classes().size() == 3, "size and classes");
  snn::Loader loader(
      ramp, snn::make_pipeline({{{"type", "PinnedJitter"}, {"scale", 10}}, {{"type", "Flatten"}}}),
      snn::LoaderOptions().batch_size(2).steps(3));
  std::vector<Tensor> epochs;
  for (int epoch = 0; epoch < 2; ++epoch) {
    std::vector<Tensor> inputs, classes;
    for (auto& [input, labels] : loader) {
      inputs.push_back(input);
      classes.push_back(labels);
    }
    epochs.push_back(torch::cat(inputs, 1));
    check_close((epochs.back() / 10).floor(), torch::arange(5).view({5, 1}).expand({3, 5, 4}),
                "samples");
    check_close(torch::cat(classes), torch::tensor({0, 1, 2, 0, 1}), "labels");
  }
  check(!epochs[0].equal(epochs[1]), "a random transform draws anew in each epoch");
}

}  // namespace

int main() {
  return run_checks({{"a local rule", local_rule},
                     {"an observer", observer},
                     {"a rule, optimiser, schedule, loss and batch source", trainer},
                     {"a data set and a transform", data}});
}
