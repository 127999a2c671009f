#include "late_wiring.h"

#include <c10/util/ScopeExit.h>

#include "internals.h"

namespace snn {
namespace {

thread_local bool wires_late = false;

}  // namespace

// A user's constructor may look at the synapses of its parts, so only our own types wait.
std::shared_ptr<Module> create_unwired(const Description& description) {
  wires_late = Internals::is_built_in(module_types(), description) &&
               (description["type"] == "Network" || description["type"] == "Sparse");
  const auto done = c10::make_scope_exit([] { wires_late = false; });
  return module_types().create(description);
}

void finish_wiring(torch::nn::Module& root) {
  if (auto* module = root.as<Module>()) Internals::finish_wiring(*module);
  for (const auto& child : root.named_children()) {
    within("modules", [&] { within(child.key(), [&] { finish_wiring(*child.value()); }); });
  }
}

bool take_late_wiring() { return std::exchange(wires_late, false); }

}  // namespace snn
