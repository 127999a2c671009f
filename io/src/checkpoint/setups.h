#pragma once

#include "internals.h"
#include "snn/io/value.h"

// A checkpoint's key "setup": each module's dt, `exact`, and whether a call was cut short.

namespace snn {

/// By dotted path, for the modules whose setup is not the default one.
Value save_setups(torch::nn::Module& network);

/// Gives a network that was just built from `contents` the setups that it was saved with.
void rebuild_setups(Module& network, const Value& contents);

/// Throws if a module of `network` has another dt than it was saved with.
void check_setups(torch::nn::Module& network, const Value& contents);

/// Ends a load. A module for which `was_restored` is false takes the time of
/// the others, so that a stimulus or a monitor stays in step with the network.
void finish_restore(torch::nn::Module& network, const Value& contents,
                    const std::function<bool(const std::string& path)>& was_restored);

}  // namespace snn
