#include "tensors/parametrized.h"

#include <ATen/ExpandUtils.h>
#include <torch/types.h>

#include <map>
#include <optional>

#include "tensors/tensor_value.h"

namespace snn {
namespace {

/// g v / |v|, with the norm over each axis along which g has one value.
std::optional<at::Tensor> normalized_weight(const at::Tensor& v, const at::Tensor& g) {
  const bool fits =
      g.dim() == 0 || (g.dim() == v.dim() && at::is_expandable_to(g.sizes(), v.sizes()));
  if (!fits || !v.is_floating_point() || !g.is_floating_point()) return std::nullopt;
  const at::Tensor direction = v.to(at::kDouble);
  return direction * g.to(at::kDouble) / direction.square().sum_to_size(g.sizes()).sqrt();
}

std::optional<at::Tensor> pruned_weight(const at::Tensor& original, const at::Tensor& mask) {
  if (original.sizes() != mask.sizes() || !original.is_floating_point()) return std::nullopt;
  return original.to(at::kDouble) * mask.to(at::kDouble);
}

/// The endings of the names of a weight's two parts, and the function of them that it is.
struct Parametrization {
  std::string_view first, second;
  std::optional<at::Tensor> (*weight)(const at::Tensor& first, const at::Tensor& second);
};

constexpr auto kParametrizations = std::to_array<Parametrization>({
    {"_v", "_g", normalized_weight},
    {".original1", ".original0", normalized_weight},
    {"_orig", "_mask", pruned_weight},
});

constexpr std::string_view kParts = "parametrizations.";

/// "fc.parametrizations.weight" gives "fc.weight".
std::string weight_name(std::string stem) {
  const size_t at = stem.rfind(kParts);
  return at == std::string::npos ? stem : stem.erase(at, kParts.size());
}

}  // namespace

Value::Dict with_plain_weights(const Value::Dict& tensors, const std::set<std::string>& wanted) {
  const std::map<std::string, Value> by_name(tensors.begin(), tensors.end());
  Value::Dict plain;
  std::set<std::string> parts;
  for (const Parametrization& kind : kParametrizations) {
    const auto is_part = [&](const std::string& name) { return name.ends_with(kind.second); };
    for (const auto& [name, first] : tensors) {
      if (!name.ends_with(kind.first)) continue;
      const std::string stem = name.substr(0, name.size() - kind.first.size());
      const auto second = by_name.find(stem + std::string(kind.second));
      if (second == by_name.end() || by_name.contains(weight_name(stem))) continue;
      if (!first.is<Array>() || !second->second.is<Array>()) continue;
      if (std::ranges::any_of(wanted, is_part)) break;
      if (const auto weight = kind.weight(borrow_tensor(first), borrow_tensor(second->second))) {
        plain.emplace_back(weight_name(stem), *weight);
        parts.insert({name, second->first});
      }
    }
  }
  std::ranges::copy_if(tensors, std::back_inserter(plain),
                       [&](const auto& tensor) { return !parts.contains(tensor.first); });
  return plain;
}

bool is_weight_part(const std::string& name) {
  return name.find(kParts) != std::string::npos || name.ends_with("weight_orig");
}

}  // namespace snn
