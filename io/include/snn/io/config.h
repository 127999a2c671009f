#pragma once

#include <filesystem>
#include <memory>
#include <set>

#include "snn/core/options.h"

namespace snn {

struct Document;

/// A tree of settings that remembers where each came from, so that an error can name the line.
///
///     Config config("model.yaml");
///     config.set("network.layers.0.neuron.decay=0.8");
///     auto net = config.read("network", [](auto& tree) { return module_types().create(tree); });
class Config {
 public:
  /// Reads a YAML or JSON file.
  explicit Config(const std::filesystem::path& file);
  /// A tree that was kept elsewhere, such as in the checkpoint `source`.
  Config(Description tree, std::filesystem::path source);

  const Description& tree() const { return tree_; }
  const std::filesystem::path& source() const { return source_; }

  /// Applies `key.path=value`. The value is YAML, and a number in the path is an index into a list.
  void set(const std::string& assignment);

  /// A path in the config, made absolute. It is relative to the config's file, unless `set` gave
  /// the value at `keys`: then it is relative to the working directory.
  std::filesystem::path resolve(const std::filesystem::path& path,
                                const std::vector<std::string>& keys = {}) const;

  /// Calls `parse` with the tree, and puts the file and line in front of any `OptionError`.
  template <class Parse>
  decltype(auto) read(Parse&& parse) const {
    try {
      return std::forward<Parse>(parse)(tree_);
    } catch (const OptionError& error) {
      throw Error(place(error.path), ": ", error.what());
    }
  }

  /// The same for the part under one key, which is null if absent.
  template <class Parse>
  decltype(auto) read(const std::string& key, Parse&& parse) const {
    return read([&](const Description& tree) {
      return within(key, [&] { return parse(tree.value(key, Description())); });
    });
  }

 private:
  bool was_set(std::vector<std::string> keys) const;
  std::string place(const std::vector<std::string>& path) const;

  Description tree_;
  std::filesystem::path source_;
  std::shared_ptr<const Document> document_;
  std::set<std::vector<std::string>> assigned_;
};

}  // namespace snn
