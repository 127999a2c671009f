#pragma once

#include <optional>
#include <unordered_set>

#include "config/formats/document.h"
#include "snn/core/error.h"

namespace snn {

/// Assembles a document from a parser's events, within the limits and in linear time.
class TreeBuilder {
 public:
  using Tree = nlohmann::ordered_json;

  /// Where the parser is.
  int line = 1;

  void open_list() { open(false); }
  void open_mapping() { open(true); }
  /// The innermost list or mapping, which is then to be added.
  Tree close();

  bool expects_key() const { return !open_.empty() && open_.back().mapping && !open_.back().key; }
  void key(std::string name);
  /// Takes back the last key, which is to have no value.
  void drop_key() { open_.back().key.reset(); }
  void add(Tree value);
  /// Adds those entries of `source` whose keys the innermost mapping lacks.
  void merge(Tree source);

  void check_depth(size_t more) const;

  template <class... Parts>
  [[noreturn]] void fail(const Parts&... parts) const {
    throw FileError("line ", line, ": ", parts...);
  }

  Document finish() { return std::move(document_); }

 private:
  // A `Tree` searches all its keys to add one, so a mapping becomes one only when it is complete.
  struct Level {
    bool mapping = false;
    std::vector<Tree> values;
    std::vector<std::string> keys;
    std::unordered_set<std::string> known;
    std::optional<std::string> key;
  };

  void open(bool mapping);
  void note_line();

  Document document_;
  std::vector<Level> open_;
  size_t values_ = 0, noted_bytes_ = 0;
};

}  // namespace snn
