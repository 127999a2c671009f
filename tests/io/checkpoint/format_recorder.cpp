// Adds to tests/data/later_checkpoints what is lacking, and changes nothing that is there. It runs
// only when asked to, as docs/checkpoints.md says.
#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "networks.h"
#include "stored_checkpoints.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kRecordedSteps = 7, kRecordingAttempts = 60;

// Moves every number but whole ones, such as spikes and counts, by about `share` of itself.
Value nudged(const Value& tree, double share) {
  if (tree.is<Value::Dict>()) {
    Value::Dict dict = tree.as<Value::Dict>();
    for (auto& [key, value] : dict) {
      if (key != "network") value = nudged(value, share);
    }
    return dict;
  }
  if (!tree.is_tensor() || !tree.tensor().is_floating_point()) return tree;
  const Tensor x = tree.tensor();
  return at::where(x == x.round(), x, x * (1 + share * torch::randn_like(x)));
}

// Whether errors a hundred times those of rounding, in either direction, flip no spike and grow
// no more than a hundredfold.
bool has_margins(const fs::path& checkpoint, const Value& outputs) {
  const TempDir dir;
  for (const int draw : {0, 1, 2, 3}) {
    const double share = draw % 2 ? 1e-5 : -1e-5;
    torch::manual_seed(draw / 2);
    write_value(dir / "x.pt", nudged(read_merged(checkpoint), share));
    const Tensor input = nudged(outputs.at("input"), share).tensor();
    if (!differences(carry_on(dir / "x.pt", input), outputs, 1e-3).empty()) return false;
  }
  return true;
}

// Records the outputs, unless they are trivial or too near a threshold.
bool record_outputs(const fs::path& checkpoint, const Tensor& input, const fs::path& file) {
  const Value outputs = carry_on(checkpoint, input);
  const Value* output = outputs.find("output");
  if (output && output->tensor().min().equal(output->tensor().max())) return false;
  if (!has_margins(checkpoint, outputs)) return false;
  write_value(file, outputs);
  return true;
}

// The first likely input that a network takes, if any. Later attempts drive it harder.
Tensor trial_input(const Description& network, int64_t attempt) {
  const Shape shape = module_types().create(network)->input_shape().value_or(6);
  for (const Shape& sizes : {shape, Shape{2, 4, 4}, Shape{2, 7}, Shape()}) {
    try {
      const auto module = module_types().create(network);
      if (sizes.empty()) return torch::zeros(module->run(kRecordedSteps).size(0));
      const Shape all = sizes.after({kRecordedSteps, 2});
      const Tensor input = torch::rand(all) * random_spikes(all, 0.6) * std::exp2(attempt / 4);
      module->run(input);
      return input;
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): try the next
    }
  }
  throw Error("no input is known for ", network.dump());
}

Description registered_example(const TypeNames& registry, const std::string& type) {
  Description example = Description::parse(registry.types().at(type).example);
  example["type"] = type;
  return example;
}

// A small model around a type's example. It has no network if the type needs a training run.
Model model_around(const std::string& kind, const std::string& type) {
  if (kind == "module") {
    const Description example = registered_example(module_types(), type);
    if (!type.ends_with("Monitor") && !type.ends_with("Decoder")) return {steppable(example)};
    return {module_types().create(
        {{"type", "Sequential"}, {"layers", {{{"type", "LIF"}, {"shape", 6}}, example}}})};
  }
  if (kind != "rule" && kind != "optimizer" && kind != "schedule") return {};
  const Description rule = registered_example(rule_types(), kind == "rule" ? type : "BPTT");
  const auto layer = [&](const char* output) {
    auto network = build(concat(
        R"({"type": "Layer", "connection": {"type": "Linear", "in_features": 6, "out_features": 4,
            "max_delay": 2, "init": {"type": "uniform", "high": 0.5}},
            "neuron": {"type": "LIF", "shape": 4, "output": ")",
        output, R"("}})"));
    if (type == "EProp") {
      network = build(R"({"type": "Sequential", "layers": [
          {"type": "Linear", "in_features": 6, "out_features": 4, "init": {"type": "uniform", "high": 0.5}},
          {"type": "AdaptiveLIF", "shape": 4}, {"type": "Linear", "in_features": 4, "out_features": 2},
          {"type": "LI"}]})");
    }
    if (type == "NodePerturbation" || type == "Prototypes" || type == "Replay" ||
        type == "Quantize") {
      network = build(R"({"type": "Sequential", "layers": [
          {"type": "Linear", "in_features": 6, "out_features": 4}, {"type": "LI"},
          {"type": "Linear", "in_features": 4, "out_features": 2}]})");
    }
    return Model{network, {rule_types().create(rule, *network)}};
  };
  if (Model local = layer("spikes"); !local.rules[0]->fills_gradients()) return local;
  Model model = layer("membrane");  // a loss of spikes alone has no slope to measure
  Description optimizer = registered_example(optimizer_types(), kind == "optimizer" ? type : "SGD");
  optimizer["lr"] = 0.002;
  model.optimizer = optimizer_types().create(optimizer, model.network->parameters());
  if (kind == "schedule") {
    model.schedule =
        schedule_types().create(registered_example(schedule_types(), type), *model.optimizer);
  }
  return model;
}

// Stores a model that was stopped inside its second sample.
bool record_type(const std::string& kind, const std::string& type, const fs::path& file) {
  const TempDir dir;
  for (int64_t attempt = 0; attempt < kRecordingAttempts; ++attempt) {
    torch::manual_seed(attempt);
    const Model model = model_around(kind, type);
    if (!model.network) return false;
    const auto input = [&] { return trial_input(model.network->describe(), attempt); };
    teach(model, input());
    model.network->reset_state();
    teach(model, input().slice(0, 0, 4));
    model.checkpoint().save(dir / "x.pt");
    const Tensor rest = input();
    if (!record_outputs(dir / "x.pt", rest, outputs_of(file))) continue;
    EXPECT_TRUE(same(teach(model, rest), read_value(outputs_of(file)).at("output").tensor()))
        << file << " does not continue as its model does";
    return fs::copy_file(dir / "x.pt", file);
  }
  return false;
}

bool record_file(const fs::path& file) {
  const Value saved = read_value(file);
  if (!training_config(saved).is_null())
    return record_outputs(file, torch::zeros(1), outputs_of(file));
  for (int64_t attempt = 0; attempt < kRecordingAttempts; ++attempt) {
    torch::manual_seed(attempt);
    const Tensor input = trial_input(to_description(saved.at("network")), attempt);
    if (record_outputs(file, input, outputs_of(file))) return true;
  }
  return false;
}

TEST(Format, DISABLED_Record) {
  for (const auto& [kind, type] : types_without_checkpoint()) {
    const fs::path file = fixture("later_checkpoints") / concat(kind, "_", type, ".pt");
    EXPECT_TRUE(!exists(file) && !exists(outputs_of(file)) && record_type(kind, type, file))
        << "save a checkpoint with the " << kind << " " << type << " yourself, and run this again";
  }
  for (const auto& file : stored_checkpoints()) {
    EXPECT_TRUE(exists(outputs_of(file)) || record_file(file))
        << file << " is silent, or too near a threshold; stop it at another step";
  }
}

}  // namespace
}  // namespace snn::test
