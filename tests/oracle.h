#pragma once

#include <numbers>

#include "networks.h"

// What tests need to write a network out in autograd.
namespace snn::test {

/// A step whose derivative is `slope`, which is a constant to autograd.
inline Tensor spike_with(const Tensor& margin, const Tensor& slope) {
  return (margin > 0).to(margin.dtype()) + (margin - margin.detach()) * slope.detach();
}

/// With the default surrogate.
inline Tensor spike(const Tensor& margin, double width = std::numbers::inv_pi) {
  return spike_with(margin, 1 / (1 + (margin / width).square()));
}

/// Float64 copies of a module's parameters that require a gradient, by name.
inline std::map<std::string, Tensor> autograd_leaves(const torch::nn::Module& module) {
  std::map<std::string, Tensor> leaves;
  for (const auto& item : module.named_parameters()) {
    leaves[item.key()] = item.value().detach().cpu().to(at::kDouble, false, true).requires_grad_();
  }
  return leaves;
}

/// `tolerance` is relative to a gradient's largest entry, which must not be 0.
inline testing::AssertionResult same_gradient(const Tensor& given, const Tensor& leaf,
                                              double tolerance) {
  const double scale = leaf.grad().defined() ? leaf.grad().abs().max().item<double>() : 0;
  if (!(scale > 0)) return testing::AssertionFailure() << "the true gradient is 0 or NaN";
  return close(given, leaf.grad(), tolerance * scale);
}

inline void expect_same_gradients(const torch::nn::Module& module,
                                  const std::map<std::string, Tensor>& leaves, double tolerance) {
  for (const auto& item : module.named_parameters()) {
    EXPECT_TRUE(same_gradient(item.value().grad(), leaves.at(item.key()), tolerance)) << item.key();
  }
}

}  // namespace snn::test
