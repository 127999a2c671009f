// A network with its local rules: building, loading, saving and exporting it.
#include "bindings.h"

namespace snn::python {
namespace {

using Path = std::filesystem::path;

constexpr const char* kSettings = "python";  // among a checkpoint's extras

// The others work on gradients, or with the library's trainer and optimisers.
bool is_local(const Rule& rule) {
  return dynamic_cast<const LocalRule*>(&rule) || dynamic_cast<const ClampAtReset*>(&rule);
}

std::string type_of(const Rule& rule) { return registered_name(typeid(rule)).value_or("the rule"); }

// It is tried on a clone first, since building a rule may change its network.
std::shared_ptr<Rule> add_rule(Model& model, const Description& description) {
  const auto clone = model.network->clone();
  if (const auto rule = rule_types().create(description, *clone); !is_local(*rule)) {
    throw Error(type_of(*rule), " is no local rule. For gradients, call backward() on a loss; ",
                "for this rule, use `snn train`");
  }
  return model.rules.emplace_back(rule_types().create(description, *model.network));
}

// Python's own loop takes the place of the trainer and its parts.
Model without_trainer(Model model) {
  std::erase_if(model.rules, [](const auto& rule) {
    if (!is_local(*rule) && !dynamic_cast<const BPTT*>(rule.get()))
      warn_once(concat(type_of(*rule), " is no local rule, and is left out in Python"));
    return !is_local(*rule);
  });
  return {model.network, model.rules};
}

Model from_config(const Path& file) {
  const Config config(file);
  const auto create = [](const Description& tree) { return module_types().create(tree); };
  if (config.tree().contains("type")) return {config.read(create)};
  Model model{config.read("network", create)};
  config.read("rules", [&](const Description& rules) {
    for (const Description& rule : rules)
      model.rules.push_back(rule_types().create(rule, *model.network));
  });
  return without_trainer(std::move(model));
}

Model load(const Path& file, const std::string& nir) {
  return without_trainer(load_model(file, NirOptions::from(Description::parse(nir))));
}

void save(const Model& model, const Path& file, const std::string& settings) {
  model.checkpoint()
      .extra(
          kSettings, [&] { return Value(settings); }, [](const Value&) {})
      .save(file);
}

std::string settings_in(const Path& file) {
  const Value contents = read_value(file);
  const Value* extras = contents.find("extra");
  const Value* settings = extras ? extras->find(kSettings) : nullptr;
  return settings ? settings->as<std::string>() : "{}";
}

void reward(Rule& rule, const Tensor& rewards) {
  const auto give = [&](auto* to) {
    rewards.dim() == 0 ? to->reward(rewards.item<double>()) : to->reward(rewards);
  };
  if (auto* plain = dynamic_cast<MSTDP*>(&rule)) return give(plain);
  if (auto* traced = dynamic_cast<MSTDPET*>(&rule)) return give(traced);
  if (auto* online = dynamic_cast<OnlineRSTDP*>(&rule); online && rewards.dim() == 0)
    return online->set_reward(rewards.item<double>());
  throw Error(type_of(rule), " takes no such reward; MSTDP and MSTDPET take one for each sample, ",
              "OnlineRSTDP one for all, and RSTDP makes its own from set_target()");
}

void step(Rule& rule) {
  auto* local = dynamic_cast<LocalRule*>(&rule);
  if (!local) throw Error(type_of(rule), " always acts by itself; leave out step()");
  local->step();
}

}  // namespace

void bind_models(py::module_& core) {
  py::class_<Rule, std::shared_ptr<Rule>>(core, "Rule", py::module_local())
      .def("type", type_of)
      .def_property("learning", &Rule::learning, &Rule::set_learning)
      .def("set_target", py::overload_cast<const Tensor&>(&Rule::set_target), WithoutGil())
      .def("reward", reward, WithoutGil())
      .def("step", step, WithoutGil());

  py::class_<Model>(core, "Model", py::module_local())
      .def_static(
          "create",
          [](const std::string& json) {
            return Model{module_types().create(Description::parse(json))};
          },
          WithoutGil())
      .def_static("from_config", from_config, WithoutGil())
      .def_static("load", load, WithoutGil())
      .def_readonly("network", &Model::network)
      .def_readonly("rules", &Model::rules)
      .def("add_rule",
           [](Model& self, const std::string& json) {
             return add_rule(self, Description::parse(json));
           })
      .def("save", save, WithoutGil())
      .def(
          "export_c",
          [](const Model& self, const Path& folder, const std::string& options) {
            return export_c(self, folder, ExportOptions::from(Description::parse(options))).dump();
          },
          WithoutGil());

  core.def("settings_in", settings_in, WithoutGil());
  core.def("is_model_file", is_model_file, WithoutGil());
  core.def(
      "convert",
      [](const Path& in, const Path& out, const std::string& options) {
        return convert_file(in, out, ConvertOptions::from(Description::parse(options)));
      },
      WithoutGil());
}

}  // namespace snn::python
