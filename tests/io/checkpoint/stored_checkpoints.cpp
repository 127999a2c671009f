#include "stored_checkpoints.h"

#include "checkpoint/descriptions.h"
#include "networks.h"
#include "snn/io/transform.h"
#include "snn/learning/loss.h"
#include "snn/learning/replay.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;

void erase_described(std::set<KindAndType>& types, const std::string& kind,
                     const Description& tree) {
  if (!tree.is_structured()) return;
  if (tree.contains("type")) types.erase({kind, tree["type"].get<std::string>()});
  for (const auto& child : tree) erase_described(types, kind, child);
}

// Its loss is half the sum of the squared outputs.
class SquaresLesson : public Lesson {
 public:
  SquaresLesson(Module& network, Tensor input) : network_(&network), input_(std::move(input)) {}

  const Tensor& output() override {
    if (!output_.defined()) replay();
    return output_;
  }
  const Tensor& gradient() override { return output(); }
  double replay() override {
    output_ = input_.dim() == 1 ? network_->run(input_.size(0)) : network_->run(input_);
    return output_.to(at::kDouble).square().sum().item<double>() / 2;
  }
  Optimizer* optimizer() override { return nullptr; }

 private:
  Module* network_;
  Tensor input_, output_;
};

// Finishes the sample, and runs one more.
Value::Dict continue_model(const Model& model, const Tensor& input) {
  Value::Dict results = {{"output", teach(model, input)}};
  for (const auto& [name, value] : model.checkpoint().contents().tensors()) {
    if (value.as<Array>().numel() > 0) results.emplace_back(name, value.tensor().clone());
  }
  model.network->reset_state();
  results.emplace_back("next_output", teach(model, input));
  return results;
}

Value::Dict resume_training(const fs::path& checkpoint, const Description& config) {
  const TempDir dir;
  dir.write("run/last.pt", contents(checkpoint));
  const Outcome outcome =
      run_snn(concat("train ", dir.write("config.json", config.dump()), " --resume --out ",
                     dir / "run", " --data ", fixture("datasets"), " --threads 1 --json"));
  if (outcome.status != 0) throw std::runtime_error(outcome.err);
  std::vector<double> losses;  // of each epoch, and of the test
  std::istringstream epochs(contents(dir / "run/metrics.jsonl"));
  for (std::string line; std::getline(epochs, line);)
    losses.push_back(Description::parse(line).at("train").at("loss"));
  losses.push_back(Description::parse(outcome.out).at("loss"));
  Value::Dict results = read_value(dir / "run/last.pt").at("state_dict").tensors();
  results.emplace_back("losses", at::tensor(losses));
  return results;
}

}  // namespace

std::vector<fs::path> stored_checkpoints() {
  std::vector<fs::path> files;
  for (const char* folder : {"format_1", "later_checkpoints"})
    files.insert(files.end(), fs::directory_iterator(fixture(folder)), {});
  std::erase_if(files, [](const fs::path& file) { return file.extension() != ".pt"; });
  std::ranges::sort(files);
  return files;
}

fs::path outputs_of(const fs::path& checkpoint) {
  return fs::path(checkpoint).replace_extension("safetensors");
}

std::set<KindAndType> types_without_checkpoint() {
  const std::map<std::string, const TypeNames*> registries = {
      {"module", &module_types()},      {"rule", &rule_types()}, {"optimizer", &optimizer_types()},
      {"schedule", &schedule_types()},  {"loss", &loss_types()}, {"dataset", &dataset_types()},
      {"transform", &transform_types()}};
  std::set<KindAndType> types;
  for (const auto& [kind, registry] : registries) {
    for (const auto& type : registry->types()) types.emplace(kind, type.first);
  }
  for (const auto& file : stored_checkpoints()) {
    const Value saved = read_value(file);
    Description config = training_config(saved);
    if (!config.is_null()) {
      erase_described(types, "loss", config["loss"]);
      erase_described(types, "loss", config["extra_losses"]);
      erase_described(types, "dataset", config["data"]["format"]);
      erase_described(types, "transform", config["data"]["transforms"]);
      continue;  // it stopped between samples, so its modules and rules have nothing in flight
    }
    erase_described(types, "module", to_description(saved.at("network")));
    for (const auto& [name, part] : saved.at("parts").as<Value::Dict>()) {
      erase_described(types, part.at("role").as<std::string>(),
                      to_description(part.at("description")));
    }
  }
  return types;
}

Description training_config(const Value& contents) {
  const Value* config = contents.at("extra").find("config");
  return config ? to_description(*config) : Description();
}

Tensor teach(const Model& model, const Tensor& input) {
  SquaresLesson lesson(*model.network, input);
  for (const auto& rule : model.rules) {
    if (input.dim() > 1) rule->set_target(torch::arange(input.size(1)));
    rule->learn(lesson);
    if (auto* replay = dynamic_cast<Replay*>(rule.get()); replay && input.size(0) > 4)
      replay->mix({input, torch::arange(input.size(1))});  // it takes only whole samples
  }
  Tensor output = lesson.output();
  if (model.optimizer) {
    model.optimizer->step();
    model.optimizer->zero_grad();
  }
  if (model.schedule) model.schedule->step();
  return output;
}

Value::Dict carry_on(const fs::path& checkpoint, const Tensor& input) {
  const Description config = training_config(read_value(checkpoint));
  Value::Dict results = config.is_null() ? continue_model(load_checkpoint(checkpoint), input)
                                         : resume_training(checkpoint, config);
  results.emplace_back("input", input);
  return results;
}

std::string differences(const Value& given, const Value& expected, double tolerance) {
  std::string lines;
  for (const auto& [name, value] : expected.as<Value::Dict>()) {
    const Tensor wanted = value.tensor();
    const double scale = wanted.is_floating_point() ? wanted.abs().max().item<double>() : 0;
    const Value* found = given.find(name);
    const auto result = close(found ? found->tensor() : Tensor(), wanted, tolerance * scale);
    if (!result) lines += concat(name, ": ", result.message(), "\n");
  }
  return lines;
}

}  // namespace snn::test
