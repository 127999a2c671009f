#include "snn/modules/layer.h"

namespace snn {
namespace {

template <class Impl>
std::shared_ptr<Impl> create_part(const char* key, const Description& description) {
  return within(key, [&] {
    auto part = std::dynamic_pointer_cast<Impl>(module_types().create(description));
    if (!part) throw OptionError({"type"}, concat(description["type"].dump(), " is no ", key));
    return part;
  });
}

}  // namespace

LayerImpl::LayerImpl(const LayerOptions& options)
    : SequentialImpl(SequentialOptions().dt(options.dt()).exact(options.exact())) {
  options.validate();
  const auto connection = create_part<ConnectionLayerImpl>("connection", options.connection());
  std::vector<Member> between;
  within("between", [&] {
    for (const auto& part : options.between()) {
      within(std::to_string(between.size()),
             [&] { between.emplace_back(module_types().create(part)); });
    }
  });
  assemble(connection, between, create_part<NeuronImpl>("neuron", options.neuron()));
}

LayerImpl::LayerImpl(const ConnectionLayer& connection, const Neuron& neuron) {
  assemble(connection, {}, neuron);
}

LayerImpl::LayerImpl(const ConnectionLayer& connection, const Member& between,
                     const Neuron& neuron) {
  assemble(connection, {between}, neuron);
}

LayerImpl::LayerImpl(const ConnectionLayer& connection, const std::vector<Member>& between,
                     const Neuron& neuron) {
  assemble(connection, between, neuron);
}

void LayerImpl::assemble(const ConnectionLayer& connection, const std::vector<Member>& between,
                         const Neuron& neuron) {
  push_back("connection", connection.ptr());
  for (const Member& member : between) push_back(concat("between", size() - 1), member);
  push_back("neuron", neuron.ptr());
}

ConnectionLayer LayerImpl::connection() const {
  apply_changes();
  return std::dynamic_pointer_cast<ConnectionLayerImpl>(entries().front().member.module());
}

Neuron LayerImpl::neuron() const {
  apply_changes();
  for (auto entry = entries().rbegin(); entry != entries().rend(); ++entry) {
    if (auto found = std::dynamic_pointer_cast<NeuronImpl>(entry->member.module())) return found;
  }
  return nullptr;
}

std::optional<Shape> LayerImpl::output_shape() const {
  const auto own = SequentialImpl::output_shape();
  return own || size() != 2 || !connection() ? own : connection()->output_shape();
}

Description LayerImpl::describe() const {
  apply_changes();
  // A Layer's options can say only this: "connection", "between0", "between1", ..., "neuron".
  bool regular = is_chain() && size() >= 2 && entries().front().name == "connection" &&
                 connection() && entries().back().name == "neuron" &&
                 entries().back().member.module()->as<NeuronImpl>();
  for (size_t k = 1; regular && k + 1 < size(); ++k)
    regular = entries()[k].name == concat("between", k - 1);
  if (!regular) return SequentialImpl::describe();
  auto description = describe_container("Layer");
  for (const Entry& entry : entries()) {
    if (entry.name == "connection" || entry.name == "neuron") {
      description[entry.name] = NetworkImpl::describe(entry);
    } else {
      description["between"].push_back(NetworkImpl::describe(entry));
    }
  }
  return description;
}

std::shared_ptr<Module> LayerImpl::blank() const {
  return copy_into(std::shared_ptr<LayerImpl>(new LayerImpl(SequentialOptions())));
}

SNN_REGISTER(module_types(), LayerImpl, "Layer", "a connection followed by a neuron",
             R"({"connection": {"type": "Linear", "in_features": 6, "out_features": 5},
                 "neuron": {"type": "LIF", "threshold": 0.3}})");

}  // namespace snn
