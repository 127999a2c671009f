#include "spaic/spaic_layout.h"

#include "snn/core/sequential.h"
#include "snn/modules/connection.h"

namespace snn::spaic {
namespace {

std::string parent_of(const std::string& path) {
  const size_t dot = path.rfind('.');
  return dot == std::string::npos ? "" : path.substr(0, dot);
}

bool contains_path(const std::string& outer, const std::string& inner) {
  return outer.empty() || is_within(inner, outer);
}

bool is_assembly(torch::nn::Module& module) {
  return dynamic_cast<NetworkImpl*>(&module) != nullptr &&
         dynamic_cast<SequentialImpl*>(&module) == nullptr;
}

bool encodes(const Circuit::Stage& stage) {
  return stage.type() == "Input" || stage.type() == "Rescale" || stage.type().ends_with("Encoder");
}

}  // namespace

Layout::Layout(const Circuit& circuit, std::string network_name)
    : root(std::move(network_name)), circuit_(&circuit) {
  const auto& stages = circuit.stages;
  for (size_t n = 0; n < stages.size(); ++n) {
    if (stages[n].is_entry && !encodes(stages[n])) {
      circuit.refuse(stages[n], "only an encoder takes input there; start with an Input");
    }
    if (!stages[n].is_entry && !is_group(n)) continue;
    Unit& unit = units.emplace_back(Unit{stages[n].is_entry ? Role::encoder : Role::group, {n}});
    for (size_t at = n; stages[n].is_entry && stages[at].readers.size() == 1;) {
      at = stages[at].readers[0];
      if (!encodes(stages[at]) || stages[at].sources.size() > 1) break;
      unit.stages.push_back(at);
    }
    if (unit.role == Role::group) groups_[n] = &unit;
    name(unit);
  }
  // In the order of adding, which is also the order in which inputs are summed.
  std::multimap<size_t, const Unit*> starts;
  for (const Unit& unit : units) {
    for (const size_t reader : stages[unit.stages.back()].readers) starts.emplace(reader, &unit);
  }
  for (const auto& [stage, source] : starts) follow(*source, stage);
  std::set<size_t> placed;
  for (const Unit& unit : units) placed.insert(unit.stages.begin(), unit.stages.end());
  for (size_t n = 0; n < stages.size(); ++n) {
    if (!placed.contains(n)) circuit.refuse(stages[n], "it has no such member");
  }
  find_projections();
}

/// A neuron that does not fire is a synaptic filter or a decoder, if anything.
bool Layout::is_group(size_t stage) const {
  const auto& candidate = circuit_->stages[stage];
  return dynamic_cast<NeuronImpl*>(candidate.module) != nullptr &&
         candidate.description.contains("threshold");
}

void Layout::follow(const Unit& source, size_t stage) {
  const auto& stages = circuit_->stages;
  Unit unit{.role = stages[stage].type().ends_with("Monitor") ? Role::monitor : Role::decoder,
            .source = &source};
  int weighted = 0;
  for (size_t at = stage;; at = stages[at].readers[0]) {
    if (is_group(at)) {
      if (weighted != 1)
        circuit_->refuse(stages[at], "its input must come through exactly one connection");
      unit.role = Role::connection;
      unit.target = groups_.at(at);
      break;
    }
    if (stages[at].sources.size() > 1 || stages[at].readers.size() > 1) {
      circuit_->refuse(stages[at],
                       "only neuron groups and encoders have several inputs or outputs there");
    }
    unit.stages.push_back(at);
    if (dynamic_cast<ConnectionLayerImpl*>(stages[at].module) != nullptr) {
      unit.synapses = at;
      ++weighted;
    }
    if (stages[at].readers.empty()) break;
  }
  if (unit.role == Role::decoder && weighted > 0) {
    circuit_->refuse(stages[unit.stages.back()], "a connection there ends in neurons that fire");
  }
  name(unit);
  units.push_back(std::move(unit));
}

void Layout::name(Unit& unit) {
  Module& network = *circuit_->network;
  const auto& stages = circuit_->stages;
  std::string path = stages[unit.stages[0]].path;
  while (!contains_path(path, stages[unit.stages.back()].path)) path = parent_of(path);
  if (path.empty() || is_assembly(find_module(network, path))) path = stages[unit.stages[0]].path;

  // The innermost assembly with only assemblies above it, which holds the unit's ends too.
  for (std::string above = parent_of(path); !above.empty(); above = parent_of(above)) {
    const auto holds = [&](const Unit* end) {
      return end == nullptr || contains_path(above, end->assembly);
    };
    const bool fits = is_assembly(find_module(network, above)) && unit.role != Role::monitor &&
                      unit.role != Role::decoder && holds(unit.source) && holds(unit.target);
    unit.assembly = !fits ? "" : unit.assembly.empty() ? above : unit.assembly;
  }
  unit.name = path.substr(unit.assembly.empty() ? 0 : unit.assembly.size() + 1);
  std::ranges::replace(unit.name, '.', '_');
  const auto clashes = [&](const Unit& other) {
    return &other != &unit && other.assembly == unit.assembly && other.name == unit.name;
  };
  while (unit.name.empty() || unit.name == "monitor" || unit.name == "backend" ||
         std::ranges::any_of(units, clashes)) {
    unit.name += "_";
  }

  unit.id = root + "<net>";
  std::istringstream parts(unit.assembly);
  for (std::string part; std::getline(parts, part, '.');) unit.id += "_" + part + "<asb>";
  unit.id += "_" + unit.name +
             (unit.role == Role::group        ? "<neg>"
              : unit.role == Role::connection ? "<con>"
                                              : "<nod>");

  if (auto* owner = dynamic_cast<NetworkImpl*>(&find_module(network, parent_of(path)));
      owner && !path.empty()) {
    const auto [known, added] = descriptions_.try_emplace(owner);
    if (added) known->second = owner->describe().value("modules", Description::object());
    unit.tags = known->second.value(path.substr(path.rfind('.') + 1), Description::object())
                    .value("tags", std::vector<std::string>());
  }
}

/// A projection's connections carry its name as their tag, and at the start of their names.
void Layout::find_projections() {
  std::map<std::string, std::pair<std::string, std::string>> ends;
  for (Unit& unit : units) {
    if (unit.role != Role::connection || !unit.assembly.empty() || unit.tags.size() != 1) continue;
    const std::string& tag = unit.tags[0];
    const std::pair joins{unit.source->outermost(), unit.target->outermost()};
    if (!unit.name.starts_with(tag + "_") || ends.emplace(tag, joins).first->second != joins)
      continue;
    unit.projection = tag;
    unit.name.erase(0, tag.size() + 1);
    unit.id = concat(root, "<net>_", tag, "<prj>_", unit.name, "<con>");
  }
}

}  // namespace snn::spaic
