#include "spaic/spaic_learners.h"

#include <numbers>

#include "network_files/blueprint.h"
#include "spaic/spaic_tables.h"

namespace snn::spaic {
namespace {

class LearnerWriter {
 public:
  LearnerWriter(const Model& model, const Circuit& circuit, const Layout& layout)
      : circuit_(&circuit), layout_(&layout) {
    for (const auto& rule : model.rules) add_learner(rule->describe_within(*model.network), model);
    if (model.optimizer && !has_gradients_)
      throw Error("SPAIC cannot express an optimizer without BPTT");
  }

  Learners result;

 private:
  const Unit& unit_of(const std::string& synapses) const {
    for (const Unit& unit : layout_->units) {
      if (unit.role != Role::connection ||
          !is_within(circuit_->stages[unit.synapses].path, synapses))
        continue;
      return unit;
    }
    throw Error("SPAIC cannot express a rule on '", synapses, "', which is no connection");
  }

  /// SPAIC's loader resolves only top-level names, and an assembly there stands for all inside it.
  std::string trainable_name(const Unit& unit) const {
    if (unit.assembly.empty() && unit.projection.empty()) return unit.name;
    circuit_->refuse(circuit_->stages[unit.stages[0]],
                     "it cannot load a learner of a connection inside an assembly or projection");
  }

  Description& new_learner(const std::string& algorithm, const Description& options) {
    return result.entries.emplace_back(
        Description{{"name", concat("learner", result.entries.size())},
                    {"algorithm", algorithm},
                    {"trainable", Description::array()},
                    {"parameters", options},
                    {"optim_name", nullptr},
                    {"lr_schedule_name", nullptr},
                    {"_class_label", "<learner>"}});
  }

  void add_learner(Description rule, const Model& model) {
    const std::string type = rule.is_null() ? "of an unregistered type" : rule["type"];
    if (type == "BPTT") return add_gradient_learner(model);
    if (type == "ClampAtReset") {
      for (const char* key : {"w_min", "w_max"}) {
        if (rule.contains(key)) result.bounds[&unit_of(rule["connection"])][key] = rule[key];
      }
      return;
    }
    for (auto kind = learner_kinds().rbegin(); kind != learner_kinds().rend(); ++kind) {
      const Description options = to_theirs(*kind, rule, model.network->dt());
      if (options.is_null()) continue;
      std::set<std::string> expressed = {"connection", "nearest",           "normalize_from",
                                         "judge",      "neurons_per_class", "window",
                                         "reward",     "punishment"};
      for (const Parameter& parameter : kind->parameters) expressed.insert(parameter.ours);
      if (const auto option = unexpressed_option(rule, rule_types(), expressed); !option.empty()) {
        throw Error("SPAIC cannot express the option '", option, "' of the rule ", type);
      }
      if (kind->names[0] == "full_online_STDP")
        result.run_lengths.push_back(rule.value("normalize_from", 1e9) + 1);
      if (type == "OnlineRSTDP") result.rewarded.push_back(rule);
      new_learner(kind->names[0], options)["trainable"].push_back(
          trainable_name(unit_of(rule["connection"])));
      return;
    }
    throw Error("SPAIC cannot express the rule ", type);
  }

  void add_gradient_learner(const Model& model) {
    has_gradients_ = true;
    Description learner;
    for (const Unit& unit : layout_->units) {
      if (unit.role != Role::group) continue;
      const Description& d = circuit_->stages[unit.stages[0]].description;
      const bool stca = d["surrogate"] == "box";
      const double width = d.value("surrogate_width", 0.5);
      const double alpha = stca ? width : width * width;
      const double height = stca ? 1 : 1 / (2 * std::numbers::pi * alpha);
      if (learner.is_null()) learner = new_learner(stca ? "STCA" : "STBP", {{"alpha", alpha}});
      if ((!stca && d["surrogate"] != "gaussian") ||
          std::abs(d["surrogate_height"].get<double>() - height) > 1e-9 ||
          learner["algorithm"] != (stca ? "STCA" : "STBP") ||
          learner["parameters"]["alpha"] != alpha) {
        circuit_->refuse(circuit_->stages[unit.stages[0]],
                         "its learners have one surrogate for all, STCA's box or STBP's Gaussian");
      }
      if (std::ranges::count(learner["trainable"], Description(unit.outermost())) == 0) {
        learner["trainable"].push_back(unit.outermost());
      }
    }
    const Description optimized =
        model.optimizer ? parameter_names(*model.network, *model.optimizer) : nullptr;
    for (const Unit& unit : layout_->units) {
      if (unit.role != Role::connection || circuit_->stages[unit.synapses].module->frozen())
        continue;
      const Description weight = join_path(circuit_->stages[unit.synapses].path, "weight");
      if (!unit.assembly.empty() ||
          (!optimized.is_null() && std::ranges::count(optimized, weight) == 0))
        continue;
      learner["trainable"].push_back(trainable_name(unit));
    }
    if (model.optimizer) {
      Description options = model.optimizer->describe();
      learner.update({{"optim_name", options["type"]}, {"optim_lr", options["lr"]}});
      options.erase("lr");
      options.erase("type");
      learner["optim_para"] = options;
    }
    if (model.schedule) {
      const Description options = model.schedule->describe();
      learner["lr_schedule_name"] = options["type"];
      for (const auto& item : options.items()) {
        if (item.key() != "type")
          learner["lr_schedule_para"][item.key() == "t_max" ? "T_max" : item.key()] = item.value();
      }
    }
    if (!learner.is_null()) result.entries.back() = learner;
  }

  const Circuit* circuit_;
  const Layout* layout_;
  bool has_gradients_ = false;
};

}  // namespace

Learners write_learners(const Model& model, const Circuit& circuit, const Layout& layout) {
  return LearnerWriter(model, circuit, layout).result;
}

}  // namespace snn::spaic
