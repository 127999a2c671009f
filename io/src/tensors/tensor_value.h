#pragma once

#include <ATen/core/Tensor.h>

#include "snn/io/value.h"

namespace snn {

/// The tensor of `value` without a copy where its bytes are aligned. It must only be read: the
/// memory may be a mapped file.
at::Tensor borrow_tensor(const Value& value);

/// "float32" and so on, as `Array::dtype` spells them.
std::string dtype_name(at::ScalarType dtype);
at::ScalarType dtype_named(const std::string& name);

}  // namespace snn
