#pragma once

#include "graph.h"

namespace snn {

/// What an exporter reads: a copy of a network with its containers flattened, run for one step of
/// zero input to resolve every shape and delay.
struct Circuit {
  struct Stage {
    std::string path;
    Module* module;
    Description description;
    /// The sources of its default port; other ports are refused.
    std::vector<size_t> sources, readers = {};
    /// Empty `input` for a stage with nothing connected.
    Shape input = {}, output = {};
    /// Whether the caller feeds it.
    bool is_entry = false;

    std::string type() const { return description["type"]; }
  };

  /// `target` names the format in errors.
  Circuit(const Module& original, std::optional<Shape> input_shape, std::string target);

  /// Throws "<format> cannot express layer 'x' (LIF): <reason>".
  [[noreturn]] void refuse(const Stage& stage, const std::string& reason) const;
  /// Refuses a stage that sets any option but those given.
  void allow_only(const Stage& stage, std::set<std::string> options) const;

  std::shared_ptr<Module> network;
  std::vector<Stage> stages;
  size_t entry, exit;
  std::string format;

 private:
  void probe(const std::optional<Shape>& input_shape);
};

}  // namespace snn
