// Modules: their tensors, calls and records, and the bridge to autograd.
#include "bindings.h"

namespace snn::python {
namespace {

using ModulePtr = std::shared_ptr<Module>;
using NamedTensors = std::vector<std::pair<std::string, Tensor>>;

std::vector<std::pair<std::string, ModulePtr>> children_of(const Module& module) {
  std::vector<std::pair<std::string, ModulePtr>> all;
  for (const auto& child : module.named_children()) {
    all.emplace_back(child.key(), std::dynamic_pointer_cast<Module>(child.value()));
  }
  return all;
}

NamedTensors defined(const StateDict& tensors) {
  NamedTensors all = tensors.pairs();
  std::erase_if(all, [](const auto& item) { return !item.second.defined(); });
  return all;
}

// Its share of a `state_dict`: parameters, buffers, and weights that it keeps in another form.
NamedTensors own_weights(const Module& module) {
  NamedTensors all = state_dict(module).pairs();
  const auto children = module.named_children();
  std::erase_if(all, [&](const auto& item) {
    return children.contains(item.first.substr(0, item.first.find('.')));
  });
  return all;
}

std::vector<std::string> load_weights(Module& module, const NamedTensors& weights) {
  StateDict given;
  for (const auto& [name, value] : weights) given.insert(name, value.detach());
  const auto options = StateDictOptions().strict(false).strip(std::vector<std::string>());
  return load_state_dict(module, given, options).mismatched;
}

Tensor recorded_by(const Module& module) {
  if (const auto* monitor = module.as<SpikeMonitorImpl>()) return monitor->spikes();
  if (const auto* monitor = module.as<StateMonitorImpl>()) return monitor->values();
  if (const auto* monitor = module.as<RateMonitorImpl>()) return monitor->rates();
  throw Error(module.label(), " is no monitor; add one with the network's monitor()");
}

Tensor state_of(const Module& module, const std::string& name) {
  const auto* cells = module.as<NeuronImpl>();
  if (!cells) throw Error(module.label(), " is no population, so it has no state variables");
  const torch::NoGradGuard no_autograd;
  const Tensor& state = cells->state(name);
  if (!state.defined()) throw Error(module.label(), " has no '", name, "' before its first step");
  return state.clone();
}

void tap(Module& root, const std::string& name, const std::string& from, const std::string& json) {
  auto* network = root.as<NetworkImpl>();
  if (!network) throw Error(root.label(), " has no members to record; put it in a Sequential");
  const ModulePtr monitor = module_types().create(Description::parse(json));
  if (!monitor->as<Monitor>()) throw Error(monitor->label(), " is no monitor");
  network->tap(name, from, monitor);
}

std::string printed(const Module& module) {
  std::ostringstream text;
  module.pretty_print(text);
  return text.str();
}

}  // namespace

void bind_modules(py::module_& core) {
  py::class_<Module, ModulePtr>(core, "Module", py::module_local())
      .def("describe", [](const Module& self) { return self.describe().dump(); })
      .def("__str__", printed)
      .def("children", children_of)
      .def("parameters", [](const Module& self) { return defined(self.named_parameters(false)); })
      .def("buffers", [](const Module& self) { return defined(self.named_buffers(false)); })
      .def("weights", own_weights)
      .def("load_weights", load_weights, WithoutGil())
      .def("placement", [](const Module& self) { return at::empty(0, self.placement().options()); })
      .def(
          "move",
          [](Module& self, const Tensor& like) { self.to(like.device(), like.scalar_type()); },
          WithoutGil())
      .def("train", &Module::train)
      .def("is_training", [](const Module& self) { return self.is_training(); })
      .def("freeze", [](Module& self, bool on) { freeze(self, on); })
      .def("frozen", &Module::frozen)
      .def("reset_state", &Module::reset_state, WithoutGil())
      .def(
          "run",
          [](Module& self, const NamedInputs& inputs, const std::vector<std::string>& outputs,
             std::optional<int64_t> steps) { return self.run(inputs, outputs, steps).values(); },
          WithoutGil())
      .def("step", &Module::step, WithoutGil())
      .def("state", state_of)
      .def("recorded", recorded_by)
      .def("tap", tap);

  py::class_<Autograd>(core, "Bridge", py::module_local())
      .def(py::init([](Module& network) { return std::make_unique<Autograd>(network); }),
           py::keep_alive<1, 2>());
}

}  // namespace snn::python
