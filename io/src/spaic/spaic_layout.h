#pragma once

#include <deque>

#include "network_files/circuit.h"

namespace snn::spaic {

enum class Role : uint8_t { encoder, group, decoder, connection, monitor };

/// A run of stages that is one entry of a SPAIC file.
struct Unit {
  Role role = Role::group;
  std::vector<size_t> stages = {};
  /// The dotted assembly that it is in, and the projection, if any.
  std::string assembly = {}, projection = {};
  std::string name, id;
  std::vector<std::string> tags = {};
  const Unit *source = nullptr, *target = nullptr;
  /// Of a connection: the stage that has the weights.
  size_t synapses = 0;

  /// The member of the whole network that it is, or is in.
  std::string outermost() const {
    return assembly.empty() ? name : assembly.substr(0, assembly.find('.'));
  }
};

/// Divides a circuit into units, and names them. A `Network` is an assembly; SPAIC has no chains,
/// so the names inside a `Sequential` are joined with '_'.
class Layout {
 public:
  Layout(const Circuit& circuit, std::string name);

  std::string root;
  /// Encoders and groups come before whatever refers to them.
  std::deque<Unit> units;

 private:
  bool is_group(size_t stage) const;
  void follow(const Unit& source, size_t stage);
  void name(Unit& unit);
  void find_projections();

  const Circuit* circuit_;
  std::map<size_t, const Unit*> groups_;
  /// Of each container's members.
  std::map<const Module*, Description> descriptions_;
};

}  // namespace snn::spaic
