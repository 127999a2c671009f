#include "experiment/simulation_identity.h"

#include "checkpoint/comparison.h"
#include "checkpoint/descriptions.h"
#include "files/files.h"
#include "snn/io/printing.h"
#include "tensors/assignment.h"

namespace snn {
namespace {

Description saved_rules(const Value& contents) {
  auto rules = Description::array();
  for (const auto& [name, part] : contents.at("parts").as<Value::Dict>()) {
    if (part.at("role").as<std::string>() == "rule")
      rules.push_back(with_finite_numbers(to_description(part.at("description"))));
  }
  return rules;
}

// A type may have gained options since it was saved.
Description without_new_options(Description rules, const Description& saved) {
  for (size_t k = 0; k < std::min(rules.size(), saved.size()); ++k) {
    if (!rules[k].is_object() || !saved[k].is_object()) continue;
    const auto type = rule_types().types().find(rules[k].value("type", ""));
    if (type == rule_types().types().end()) continue;
    const Description defaults = type->second.options()->describe();
    for (const auto& option : defaults.items()) {
      const std::string& key = option.key();
      if (!saved[k].contains(key) && rules[k].value(key, Description()) == option.value())
        rules[k].erase(key);
    }
  }
  return rules;
}

}  // namespace

SimulationIdentity::SimulationIdentity(const Model& model, std::optional<int64_t> seed,
                                       Tensor input)
    : model_(&model), seed_(seed), first_weights_(weights()), input_(std::move(input)) {}

std::string SimulationIdentity::weights() const {
  return seed_ ? "" : state_hash(weight_entries(*model_->network));
}

Description SimulationIdentity::rules() const {
  auto all = Description::array();
  for (const auto& rule : model_->rules)
    all.push_back(description_or_null(rule.get(), model_->network.get()));
  return all;
}

// A longer input that starts alike is the same input.
Description SimulationIdentity::input_until(int64_t steps) {
  if (!input_.defined()) return nullptr;
  while (summed_steps_ < std::min(steps, input_.size(0))) {
    const Tensor block = input_.slice(0, summed_steps_, std::min(steps, summed_steps_ + 1000))
                             .to(at::kFloat)
                             .contiguous();
    input_sum_ =
        checksum({static_cast<const char*>(block.const_data_ptr()), block.nbytes()}, input_sum_);
    summed_steps_ += block.size(0);
  }
  return input_sum_;
}

Description SimulationIdentity::after(int64_t steps) {
  Description run = {
      {"input", input_until(steps)}, {"first_weights", first_weights_}, {"weights", weights()}};
  if (seed_) run["seed"] = *seed_;
  return run;
}

void SimulationIdentity::expect_same_on_all_ranks(const Run& run) const {
  run.expect_agreement("seed", concat(seed_.value_or(-1)));
  run.expect_agreement(
      "model", concat(checksum(json_text({description_or_null(model_->network.get()), rules()}))));
  const Description input = SimulationIdentity(*this).input_until(INT64_MAX);
  run.expect_agreement("--input", input.dump());
}

void SimulationIdentity::expect_same_as(const Value& contents, const std::filesystem::path& file,
                                        int64_t steps) {
  if (const std::string change = network_difference(contents, *model_->network); !change.empty())
    refuse_resume(file, "a different network", {change});
  const Description was = saved_rules(contents), run = saved_extra(contents, "run");
  refuse_resume(file, "different rules",
                differences({{"rules", was}}, {{"rules", without_new_options(rules(), was)}}));
  if (!run.is_object()) return;
  if (seed_ && run.contains("seed"))
    refuse_resume(file, "a different config",
                  differences({{"seed", run["seed"]}}, {{"seed", *seed_}}));
  if (const Description input = input_until(steps); run.at("input") != input) {
    refuse_resume(
        file, "different input",
        {run["input"].is_null() ? "it had no --input"
         : input.is_null()      ? "--input is missing"
                           : concat("the first ", steps, " steps of --input are not the same")});
  }
  // The model may be the first one again, or the one that the run has made of it.
  const std::string first = run.at("first_weights");
  if (!seed_ && !first.empty() && first_weights_ != first &&
      first_weights_ != run.at("weights").get<std::string>())
    refuse_resume(file, "a different model", {"this one has other weights"});
  first_weights_ = first;
}

}  // namespace snn
