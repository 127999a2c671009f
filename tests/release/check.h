#pragma once

#include <snn/snn.h>

#include <iostream>

inline void check(bool holds, const std::string& what) {
  if (!holds) throw std::runtime_error(what);
}

inline void check_close(const torch::Tensor& actual, const torch::Tensor& expected,
                        const std::string& what) {
  check(actual.defined() && actual.sizes() == expected.sizes() &&
            actual.to(torch::kFloat64).allclose(expected.to(torch::kFloat64), 1e-4, 1e-5),
        what);
}

/// A float64 copy that autograd follows.
inline torch::Tensor leaf(const torch::Tensor& values) {
  return values.detach().to(torch::kFloat64).clone().requires_grad_();
}

/// Runs each check with the same seed, and returns the exit status.
inline int run_checks(std::initializer_list<std::pair<const char*, void (*)()>> checks) {
  int status = 0;
  for (const auto& [name, run] : checks) {
    try {
      torch::manual_seed(0);
      run();
      std::cout << "passed: " << name << '\n';
    } catch (const std::exception& error) {
      std::cerr << "FAILED: " << name << ": " << error.what() << '\n';
      status = 1;
    }
  }
  return status;
}
