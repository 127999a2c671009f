#pragma once

#include "snn/core/module.h"
#include "snn/io/value.h"

namespace snn {

/// Null for what was composed by hand, or has a member of an unregistered type. A rule is described
/// within its `network`.
Description description_or_null(const Stateful* object, torch::nn::Module* network = nullptr);

/// The first difference between the network in a checkpoint's `contents` and a live one, or "" if
/// they are the same or either has no description.
std::string network_difference(const Value& contents, torch::nn::Module& network);

/// For a network without a description: the options of each of its modules, by dotted path.
Description options_within(torch::nn::Module& network);

/// Warns of the first option in which `network` differs from those.
void compare_options(const Description& saved, torch::nn::Module& network);

/// Throws if a saved rule or optimiser acted on another connection or other `parameters` than the
/// one described by `now`, and warns of other options.
void compare_part(const std::string& name, const Value& saved, const Description& now,
                  const Description& parameters);

}  // namespace snn
