#include "snn/modules/composition.h"

namespace snn {

Description detail::members_of(const SequentialImpl& chain) {
  const auto strip = [&](const auto& self, Description& tree) -> void {
    if (tree.is_object()) {
      tree.erase("exact");
      tree.erase("homeostatic");
      if (tree.value("dt", 0.0) == chain.dt()) tree.erase("dt");
    }
    if (!tree.is_structured()) return;
    for (Description& child : tree) self(self, child);
  };
  try {
    Description members = chain.SequentialImpl::describe();
    strip(strip, members);
    return members;
  } catch (const Error&) {
    return nullptr;
  }
}

void detail::match_homeostasis(Module& copy, const Module& original) {
  for (const auto& member : original.named_modules("", false)) {
    const auto* neuron = member.value()->as<NeuronImpl>();
    if (neuron && neuron->threshold_offset.defined()) {
      find_module(copy, member.key()).as<NeuronImpl>()->make_homeostatic();
    }
  }
}

}  // namespace snn
