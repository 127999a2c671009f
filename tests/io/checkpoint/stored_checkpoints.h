#pragma once

#include <set>

#include "snn/io/checkpoint.h"

// tests/data/format_1 and later_checkpoints hold checkpoints, NAME.pt, and what each must go on to
// give, NAME.safetensors. They are never rewritten, so neither may `carry_on` change what it does.

namespace snn::test {

std::vector<std::filesystem::path> stored_checkpoints();
std::filesystem::path outputs_of(const std::filesystem::path& checkpoint);

/// A kind, such as "module" or "rule", and a registered name.
using KindAndType = std::pair<std::string, std::string>;
/// The registered types that no stored checkpoint describes.
std::set<KindAndType> types_without_checkpoint();

/// The config of a checkpoint that `snn train` wrote, or else null.
Description training_config(const Value& contents);

/// Runs a model on `input` and lets it learn from that. A vector only gives the number of steps.
Tensor teach(const Model& model, const Tensor& input);

/// Opens a checkpoint and continues it, and returns `input` with all that came of it. A training
/// run is resumed to its end, on the data set that it names in tests/data/datasets.
Value::Dict carry_on(const std::filesystem::path& checkpoint, const Tensor& input);

/// A line for each expected tensor that differs by more than `tolerance` of its largest value.
/// Integers must be equal.
std::string differences(const Value& given, const Value& expected, double tolerance);

}  // namespace snn::test
