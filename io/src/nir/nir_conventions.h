#pragma once

#include "nir/nir_graph.h"
#include "snn/io/nir.h"

// What NIR leaves open, and how each tool settles it.
namespace snn::nir {

inline constexpr double kDefaultDt = 1e-4;

struct Conventions {
  /// Each is the caller's choice, or else the file's record, or else the habit of its tool.
  Conventions(const FlatGraph& graph, NirOptions given);

  /// Those that matter to this graph, and the names of the `assumed` ones.
  Description describe() const;
  /// "dt = 0.001, reset = value" for the assumed ones; empty if there are none.
  std::string assumptions() const;

  /// All are set, except an unknown `tool`, and `integrator` where the nodes differ in it.
  NirOptions options;

 private:
  std::vector<std::string> relevant_, assumed_;
};

/// What an I or IF node with this `r` most likely means.
const char* likely_integrator(const Tensor& r, double dt);

}  // namespace snn::nir
