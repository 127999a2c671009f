#pragma once

#include <functional>

#include "snn/io/value.h"

namespace snn {

/// Calls `visit` with every value in the tree and its dotted path, each before those inside it.
void walk(const Value& tree, const std::function<void(const std::string&, const Value&)>& visit);

/// Stands in for a tensor whose element type we cannot compute with.
Value unreadable_tensor(std::string_view element_type);
/// Whether it is such a tensor, or one that is quantised, nested or without data.
bool is_unreadable_tensor(const Value& value);
/// The cure for such a tensor.
constexpr const char* kMakeReadable = "; in Python, dequantize it or convert it to float32";

/// `tree.tensors()`, and the unreadable ones too.
Value::Dict all_tensors(const Value& tree);

/// "'fc.weight' (a quantised tensor), 'epoch' (an integer) and 3 more".
std::string named_kinds(const Value::Dict& values);

/// Throws if two paths are spelt alike, as those of the keys 1 and "1" are.
void check_distinct_names(const Value::Dict& tensors);
/// The same, and also if a name is not UTF-8, which `format` needs.
void check_tensor_names(const Value::Dict& tensors, const char* format);

}  // namespace snn
