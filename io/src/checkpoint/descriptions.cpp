#include "checkpoint/descriptions.h"

#include <torch/types.h>

#include "dotted.h"
#include "files/files.h"
#include "snn/io/printing.h"
#include "tensors/tensor_value.h"

namespace snn {
namespace {

constexpr int64_t kLongArray = 64;
constexpr int64_t kMaxOptionElements = int64_t{1} << 28;

bool gather_numbers(const Description& from, c10::IntArrayRef sizes, std::vector<double>& numbers,
                    bool& integral) {
  if (sizes.empty()) {
    if (!from.is_number()) return false;
    numbers.push_back(from.get<double>());
    integral = integral && from.is_number_integer();
    return from.is_number_float() || std::abs(numbers.back()) < 0x1p53;
  }
  return from.is_array() && std::ssize(from) == sizes[0] &&
         std::ranges::all_of(from, [&](const Description& row) {
           return gather_numbers(row, sizes.slice(1), numbers, integral);
         });
}

template <class Number>
Description nest(const Number*& next, c10::IntArrayRef sizes) {
  if (sizes.empty()) return *next++;
  auto list = Description::array();
  for (int64_t i = 0; i < sizes[0]; ++i) list.push_back(nest(next, sizes.slice(1)));
  return list;
}

template <class Number>
Description nest(const Tensor& tensor) {
  const Tensor packed = tensor.to(at::kCPU, c10::CppTypeToScalarType<Number>::value).contiguous();
  const auto* next = packed.const_data_ptr<Number>();
  return nest(next, packed.sizes());
}

std::string abridged(const Description& value) {
  if (value.is_null()) return "unset";
  if (value.is_array() && value.size() > 8) return concat("a list of ", value.size());
  const std::string text = json_text(value);
  return text.size() > 60 ? text.substr(0, 57) + "..." : text;
}

void find_differences(const std::string& path, const Description& before, const Description& now,
                      size_t most, std::vector<std::string>& found) {
  static const Description absent;
  if (found.size() >= most || before == now) return;
  if (before.is_object() && now.is_object()) {
    for (const auto& item : before.items()) {
      const auto& key = item.key();
      find_differences(join_path(path, key), item.value(), now.contains(key) ? now[key] : absent,
                       most, found);
    }
    for (const auto& item : now.items()) {
      if (before.contains(item.key())) continue;
      find_differences(join_path(path, item.key()), absent, item.value(), most, found);
    }
  } else if (before.is_array() && now.is_array() && before.size() == now.size()) {
    for (size_t i = 0; i < now.size(); ++i) {
      if (before[i] == now[i]) continue;
      find_differences(join_path(path, std::to_string(i)), before[i], now[i], most, found);
    }
  } else {
    found.push_back(
        concat(path, path.empty() ? "" : ": ", "was ", abridged(before), ", now ", abridged(now)));
  }
}

}  // namespace

Description with_finite_numbers(Description stored) {
  if (stored.is_number_float() && std::isinf(stored.get<double>())) {
    return std::copysign(double{std::numeric_limits<float>::max()}, stored.get<double>());
  }
  if (!stored.is_structured()) return stored;
  for (Description& child : stored) child = with_finite_numbers(std::move(child));
  return stored;
}

std::optional<Tensor> numeric_array(const Description& description) {
  Shape sizes;
  for (const auto* level = &description; level->is_array(); level = &level->front()) {
    if (level->empty()) return std::nullopt;
    sizes.push_back(std::ssize(*level));
  }
  std::vector<double> numbers;
  bool integral = true;
  if (sizes.empty() || !gather_numbers(description, sizes, numbers, integral)) return std::nullopt;
  return at::tensor(numbers, at::kDouble).view(sizes).to(integral ? at::kLong : at::kDouble);
}

Description nested_lists(const Tensor& tensor) {
  int64_t extent = 1;
  for (const int64_t size : tensor.sizes()) extent *= std::max<int64_t>(size, 1);
  if (extent > kMaxOptionElements) throw FileError("an option is past the limit of 2^28 numbers");
  return tensor.is_floating_point() ? nest<double>(tensor) : nest<int64_t>(tensor);
}

std::string first_difference(const Description& before, const Description& now) {
  std::vector<std::string> found;
  find_differences("", before, now, 1, found);
  return found.empty() ? "" : found[0];
}

std::vector<std::string> differences(const Description& before, const Description& now) {
  std::vector<std::string> found;
  find_differences("", before, now, SIZE_MAX, found);
  return found;
}

void rethrow_at(const std::string& place) {
  try {
    throw;
  } catch (const RunError&) {
    throw;
  } catch (const std::runtime_error& error) {  // ours, and LibTorch's for a number that overflows
    fail_at(place, error.what());
  } catch (const c10::Error& error) {
    fail_at(place, error.what_without_backtrace());
  } catch (const Description::exception& error) {
    fail_at(place, error.what());
  }
}

Value to_value(const Description& description) {
  if (description.is_null()) return {};
  if (description.is_boolean()) return description.get<bool>();
  if (description.is_number_integer()) return description.get<int64_t>();
  if (description.is_number()) return description.get<double>();
  if (description.is_string()) return description.get<std::string>();
  if (description.is_object()) {
    Value::Dict entries;
    for (const auto& item : description.items()) {
      entries.emplace_back(item.key(), to_value(item.value()));
    }
    return entries;
  }
  if (const auto array = numeric_array(description); array && array->numel() > kLongArray) {
    return *array;
  }
  Value::List items;
  for (const auto& item : description) items.push_back(to_value(item));
  return items;
}

Description to_description(const Value& value) {
  if (value.is_none()) return nullptr;
  if (value.is<bool>()) return value.as<bool>();
  if (value.is<int64_t>()) return value.as<int64_t>();
  if (value.is<double>()) return value.as<double>();
  if (value.is<std::string>()) return value.as<std::string>();
  if (value.is<Array>()) return nested_lists(borrow_tensor(value));
  if (value.is<Value::List>()) {
    auto list = Description::array();
    for (const Value& item : value.as<Value::List>()) list.push_back(to_description(item));
    return list;
  }
  auto object = Description::object();
  for (const auto& [key, item] : value.as<Value::Dict>()) object[key] = to_description(item);
  return object;
}

}  // namespace snn
