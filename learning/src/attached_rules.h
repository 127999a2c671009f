#pragma once

#include "snn/learning/rule.h"

namespace snn {

/// The rules that follow a module.
std::vector<const Rule*> rules_of(const Module& module);

}  // namespace snn
