#include "snn/io/checkpoint.h"
#include "networks.h"

#include "snn/learning/bptt.h"
#include "snn/learning/loss.h"
#include "snn/modules/encoders.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"

namespace snn {
namespace {

/// A digest of each entry, so that a failure names those that differ.
std::string hash_of(const Model& model) {
  auto entries = state_entries(*model.network);
  std::vector<const Stateful*> parts = {model.optimizer.get(), model.schedule.get()};
  for (const auto& rule : model.rules) parts.push_back(rule.get());
  for (const Stateful* part : parts) {
    if (part != nullptr) std::ranges::copy(part->declared_state(), std::back_inserter(entries));
  }
  std::string lines;
  for (const auto& entry : entries) lines += concat(entry.name, " ", state_hash({entry}), "\n");
  return lines;
}

Model noisy_model(int64_t hidden = 5) {
  const Sequential net(
      PoissonEncoder(),
      Layer(Linear(LinearOptions(6, hidden).delay(2)), LIF(LIFOptions(hidden).threshold(0.2))),
      Layer(Linear(hidden, 3), LI(3)));
  Model model{net.ptr(), {std::make_shared<BPTT>(net)}, std::make_shared<Adam>(net->parameters())};
  model.schedule =
      std::make_shared<ExponentialLR>(*model.optimizer, ExponentialLROptions().gamma(0.5));
  return model;
}

void train_step(const Model& model) {
  model.network->reset_state();
  model.optimizer->zero_grad();
  const Tensor output = model.network->run(torch::full({4, 6}, 0.5), 8);
  dynamic_cast<BPTT&>(*model.rules[0])
      .backward(cross_entropy(output, torch::arange(4) % 3).gradient);
  model.optimizer->step();
  model.schedule->step();
}

TEST(Checkpoint, TrainingCarriesOnBitForBit) {
  const test::TempDir dir;
  const Model original = noisy_model();
  train_step(original);
  save_checkpoint(dir / "x.pt", original.network, original.rules[0], original.optimizer,
                  *original.schedule);

  const Model used = noisy_model();
  for (int i = 0; i < 3; ++i) train_step(used);
  for (int i = 0; i < 2; ++i)
    load_checkpoint(dir / "x.pt", used.network, used.schedule, used.optimizer, used.rules[0]);
  const Model rebuilt = load_checkpoint(dir / "x.pt");
  const std::string saved = hash_of(original);
  for (const Model* model : {&original, &used, &rebuilt}) {
    EXPECT_EQ(hash_of(*model), saved);
    for (int i = 0; i < 2; ++i) train_step(*model);
  }
  EXPECT_NE(hash_of(original), saved);
  EXPECT_EQ(hash_of(used), hash_of(original));
  EXPECT_EQ(hash_of(rebuilt), hash_of(original));
}

struct HandComposed : torch::nn::Module {
  Linear link = register_module("link", Linear(LinearOptions(6, 5).delay(3)));
  LIF cells = register_module("cells", LIF(LIFOptions(5).threshold(0.3)));
  Tensor forward(const Tensor& x) { return cells->forward(link->forward(x)); }
};

TEST(Checkpoint, AModuleComposedByHandRestoresIntoTheUsersObject) {
  const test::TempDir dir;
  HandComposed original;
  HandComposed copy;
  const Tensor input = torch::rand({10, 2, 6});
  for (int t = 0; t < 5; ++t) original.forward(input[t]);
  save_checkpoint(dir / "x.pt", original);
  load_checkpoint(dir / "x.pt", copy);
  for (int t = 5; t < 10; ++t)
    EXPECT_TRUE(copy.forward(input[t]).equal(original.forward(input[t])));
  EXPECT_TRUE(copy.cells->voltage().equal(original.cells->voltage()));
  EXPECT_ERROR(load_checkpoint(dir / "x.pt"), FileError, "composed by hand");
}

TEST(Checkpoint, KeepsModesAndDtype) {
  const test::TempDir dir;
  const Model model = noisy_model();
  model.network->to(torch::kDouble);
  freeze(find_module(*model.network, "1"));
  find_module(*model.network, "2.neuron").eval();
  model.checkpoint().save(dir / "x.pt");
  const auto net = load_checkpoint(dir / "x.pt").network;
  EXPECT_EQ(net->placement().dtype, torch::kDouble);
  EXPECT_TRUE(dynamic_cast<Module&>(find_module(*net, "1.connection")).frozen());
  EXPECT_TRUE(find_module(*net, "2.connection").is_training());
  EXPECT_FALSE(find_module(*net, "2.neuron").is_training());
}

TEST(Checkpoint, IgnoredStateIsLeftAloneAndTheSetsMustMatch) {
  MemoryStore memory;
  HandComposed net;
  Checkpoint checkpoint(net);
  checkpoint.ignore("cells").ignore("link.bias").save("x", memory);
  net.link->weight.zero_();
  net.link->bias.fill_(7);
  net.forward(torch::ones({1, 6}));
  checkpoint.load("x", memory);
  EXPECT_TRUE(net.link->weight.any().item<bool>());
  EXPECT_TRUE(net.link->bias.eq(7).all().item<bool>());
  EXPECT_TRUE(net.cells->voltage().defined());
  EXPECT_EQ(net.link->clock().step, 0);
  checkpoint.clear_ignored();
  EXPECT_ERROR(checkpoint.load("x", memory), FileError, "ignoring [cells, link.bias]");
  EXPECT_ERROR(checkpoint.ignore("link.bais"), Error, "'link.bias'");
}

TEST(Checkpoint, NamesAnOptionThatDiffersInAModuleComposedByHand) {
  const test::Warnings warnings;
  MemoryStore memory;
  HandComposed saved, rebuilt;
  Checkpoint(saved).save("x", memory);
  Checkpoint(rebuilt).load("x", memory);
  EXPECT_EQ(warnings.text(), "");
  saved.cells->options.threshold(7.5);
  Checkpoint(saved).save("x", memory);
  Checkpoint(rebuilt).load("x", memory);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("'threshold' of 'cells' differs"));
}

TEST(Checkpoint, CarriesExtraState) {
  MemoryStore memory;
  HandComposed net;
  int64_t episodes = 3;
  Checkpoint checkpoint(net);
  checkpoint.save("bare", memory);
  checkpoint.extra(
      "episodes", [&] { return Value(episodes); },
      [&](const Value& v) { episodes = v.as<int64_t>(); });
  checkpoint.save("x", memory);
  episodes = 0;
  checkpoint.load("x", memory);
  EXPECT_EQ(episodes, 3);
  EXPECT_ERROR(checkpoint.load("bare", memory), FileError, "no key 'episodes'");
}

TEST(Checkpoint, AFailedLoadChangesNothing) {
  const Model model = noisy_model();
  train_step(model);
  const std::string before = hash_of(model);
  const auto load = [&](const Value& contents) { model.checkpoint().restore(contents); };
  EXPECT_ERROR(load(noisy_model(7).checkpoint().contents()), FileError,
               "out_features: was 7, now 5");

  Model other = noisy_model();
  other.schedule = nullptr;
  EXPECT_ERROR(load(other.checkpoint().contents()), FileError, "no key 'ExponentialLR'");
  other.optimizer =
      std::make_shared<Adam>(other.network->parameters(), AdamOptions().amsgrad(true));
  EXPECT_ERROR(load(other.checkpoint().contents()), ShapeError, "0.max_exp_avg_sq");

  auto newer = model.checkpoint().contents().as<Value::Dict>();
  newer[1].second = 2;
  EXPECT_ERROR(load(newer), FileError, "format version 2");
  EXPECT_ERROR(load(Value::Dict{{"weight", torch::ones(1)}}), FileError, "load_state_dict");
  EXPECT_EQ(hash_of(model), before);
}

/// Runs a model for a while, taught if it has a rule. Inputs depend only on `phase`.
Tensor exercise(const Model& model, const std::optional<Shape>& input, int64_t phase) {
  torch::manual_seed(phase);
  if (!input) return model.network->run(7);
  const Tensor spikes = (torch::rand(input->after({7, 2})) < 0.6).to(torch::kFloat);
  struct : Lesson {
    Module* network;
    Tensor input, result, slope;
    const Tensor& output() override {
      return result.defined() ? result : result = network->run(input);
    }
    const Tensor& gradient() override { return slope = torch::ones_like(output()); }
    double replay() override { return (result = network->run(input)).sum().item<double>(); }
    Optimizer* optimizer() override { return nullptr; }
  } lesson;
  lesson.network = model.network.get();
  lesson.input = spikes;
  for (const auto& rule : model.rules) {
    rule->set_target(torch::tensor({0, 1}));
    rule->learn(lesson);
  }
  lesson.output();
  if (model.optimizer) {
    model.optimizer->step();
    model.optimizer->zero_grad();
  }
  if (model.schedule) model.schedule->step();
  return lesson.result;
}

/// Stops a model inside a sample, and expects the file alone to carry on as the model does.
void expect_resumes(const Model& model, const std::optional<Shape>& input) {
  const test::TempDir dir;
  exercise(model, input, 1);
  model.checkpoint().save(dir / "x.pt");
  const Model restored = load_checkpoint(dir / "x.pt");
  ASSERT_EQ(hash_of(restored), hash_of(model));
  for (const int64_t phase : {2, 3}) {
    EXPECT_TRUE(exercise(restored, input, phase).equal(exercise(model, input, phase)));
    EXPECT_EQ(hash_of(restored), hash_of(model));
    for (const Model* each : {&model, &restored}) each->network->reset_state();
  }
}

Description example_of(const std::string& type, const TypeInfo& info) {
  Description description = Description::parse(info.example);
  description["type"] = type;
  return description;
}

/// The first input, among some likely ones, that the module takes.
std::optional<Shape> input_for(const Description& description) {
  if (module_types().create(description)->ports().empty()) return std::nullopt;
  if (auto shape = module_types().create(description)->input_shape()) return shape;
  for (const Shape& shape :
       {Shape(6), Shape{2, 7}, Shape{2, 6, 6}, Shape{2, 8, 8}, Shape{2, 40, 40}}) {
    try {
      module_types().create(description)->run(torch::ones(shape.after({1, 2})));
      return shape;
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): try the next
    }
  }
  return std::nullopt;
}

TEST(Checkpoint, EveryRegisteredModuleResumes) {
  for (const auto& [type, info] : module_types().types()) {
    SCOPED_TRACE(type);
    Description description = example_of(type, info);
    if (type.ends_with("Monitor")) {
      description = {{"type", "Sequential"},
                     {"layers", {{{"type", "LIF"}, {"shape", 6}}, description}}};
    }
    EXPECT_NO_THROW(expect_resumes({test::steppable(description)}, input_for(description)));
  }
}

TEST(Checkpoint, EveryRegisteredRuleOptimizerAndScheduleResumes) {
  const auto build = [](const Description& rule, const Description& optimizer) {
    const Layer layer(Linear(LinearOptions(6, 6).init(InitOptions("uniform").high(0.3)).delay(1)),
                      LIF(6));
    std::shared_ptr<Module> net = layer.ptr();
    if (rule["type"] == "EProp") net = Sequential(layer, Linear(6, 2), LI()).ptr();
    if (rule["type"] == "NodePerturbation" || rule["type"] == "Prototypes")
      net = Sequential(layer, Linear(6, 2)).ptr();
    return Model{net,
                 {rule_types().create(rule, *net)},
                 optimizer_types().create(optimizer, net->parameters())};
  };
  for (const auto& [type, info] : rule_types().types()) {
    SCOPED_TRACE(type);
    // Backpropagation is truncated at each of its calls, so that there is no tape to save.
    EXPECT_NO_THROW(expect_resumes(build(example_of(type, info), {{"type", "SGD"}}), 6));
  }
  for (const auto& [type, info] : optimizer_types().types()) {
    for (const auto& [schedule, schedule_info] : schedule_types().types()) {
      SCOPED_TRACE(type + " " + schedule);
      Model model = build({{"type", "BPTT"}}, example_of(type, info));
      model.schedule =
          schedule_types().create(example_of(schedule, schedule_info), *model.optimizer);
      expect_resumes(model, 6);
    }
  }
}

}  // namespace
}  // namespace snn
