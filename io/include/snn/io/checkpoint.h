#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "snn/io/value.h"
#include "snn/learning/rule.h"
#include "snn/learning/schedule.h"

namespace snn {

struct Model;
struct DividedEntry;

/// Everything that a run needs in order to carry on exactly: a network, and the rules, optimisers
/// and other objects around it, all of which must outlive it. docs/checkpoints.md gives the format.
///
///     Checkpoint checkpoint(*net);
///     checkpoint.add(rule).ignore("raster");
///     checkpoint.save("run.pt");
class Checkpoint {
 public:
  explicit Checkpoint(torch::nn::Module& network) : network_(&network) {}

  /// Adds a rule, optimiser, schedule or loader, under a name or else under that of its type.
  Checkpoint& add(const std::string& name, Stateful& part);
  Checkpoint& add(Stateful& part);

  /// Adds state of your own. On loading, `load` runs after every check and before any change.
  Checkpoint& extra(const std::string& name, std::function<Value()> save,
                    std::function<void(const Value&)> load);

  /// Neither saves nor restores a module, part or entry, given by its dotted name. Loading needs
  /// the same set as saving had.
  Checkpoint& ignore(const std::string& name);
  void clear_ignored() { ignored_.clear(); }

  /// Atomic and durable. For a network that is partitioned among processes, saving and loading are
  /// collective, and `path` is a manifest with a folder of shards beside it.
  void save(const std::filesystem::path& path) const;
  void save(const std::filesystem::path& path, Store& store) const;

  /// All or nothing: after an error no object has changed. Parts and extras of the file that were
  /// not added are skipped.
  void load(const std::filesystem::path& path) const;
  void load(const std::filesystem::path& path, Store& store) const;

  /// The tree that `save` writes. Its tensors share the memory of the live ones.
  Value contents() const;
  /// What `load` does with the tree that it has read. `source` names it in errors.
  void restore(const Value& contents, const std::string& source = "the checkpoint") const;

 private:
  friend Model rebuild_model(const Value& contents, const std::string& source);

  struct Extra {
    std::string name;
    std::function<Value()> save;
    std::function<void(const Value&)> load;
  };

  bool is_ignored(const std::string& name) const;
  std::vector<StateEntry> kept(std::vector<StateEntry> entries, const std::string& owner) const;
  std::vector<DividedEntry> divided_entries() const;
  /// A checkpoint of only the replicated state.
  Checkpoint without(const std::vector<DividedEntry>& divided) const;
  Value::Dict kept(Value::Dict tensors, const std::string& owner) const;
  void restore_divided(const std::function<Value()>& read, const std::filesystem::path& path,
                       Store& store) const;
  void restore_whole(const Value& contents, const std::string& source) const;
  void check_matches(const Value& contents) const;

  torch::nn::Module* network_;
  std::vector<std::pair<std::string, Stateful*>> parts_;
  std::vector<Extra> extras_;
  std::set<std::string> ignored_;
  std::set<std::pair<std::string, std::string>> elsewhere_;  // part and entry
};

/// A network with its rules, optimiser and schedule, as a file holds them. Only `network` is never
/// null.
struct Model {
  std::shared_ptr<Module> network;
  std::vector<std::shared_ptr<Rule>> rules = {};
  std::shared_ptr<Optimizer> optimizer = nullptr;
  std::shared_ptr<Schedule> schedule = nullptr;

  /// A checkpoint of all of them.
  Checkpoint checkpoint() const;
};

/// Builds the network, rules, optimiser and schedule of a checkpoint from the file alone, on the
/// CPU, and restores their state.
Model load_checkpoint(const std::filesystem::path& path);

namespace detail {

template <class NetworkType, class... Parts>
Checkpoint checkpoint_of(NetworkType& network, Parts&... parts) {
  const auto object = [](auto& given) -> auto& {
    if constexpr (requires { *given; }) {
      return *given;
    } else {
      return given;
    }
  };
  Checkpoint checkpoint(object(network));
  (checkpoint.add(object(parts)), ...);
  return checkpoint;
}

}  // namespace detail

/// Saves a network and its parts, each given as a holder, pointer or reference:
/// `save_checkpoint("robot.pt", net, rule, adam)`.
template <class NetworkType, class... Parts>
void save_checkpoint(const std::filesystem::path& path, NetworkType&& network, Parts&&... parts) {
  detail::checkpoint_of(network, parts...).save(path);
}

/// Restores them into objects that you have built.
template <class NetworkType, class... Parts>
void load_checkpoint(const std::filesystem::path& path, NetworkType&& network, Parts&&... parts) {
  detail::checkpoint_of(network, parts...).load(path);
}

}  // namespace snn
