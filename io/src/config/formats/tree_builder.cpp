#include "config/formats/tree_builder.h"

#include <utility>

#include "files/text.h"

namespace snn {

void TreeBuilder::open(bool mapping) {
  if (expects_key()) fail("a key must be a plain name");
  check_depth(1);
  note_line();
  open_.emplace_back().mapping = mapping;
}

TreeBuilder::Tree TreeBuilder::close() {
  Level level = std::move(open_.back());
  open_.pop_back();
  if (!level.mapping) return Tree(std::move(level.values));
  Tree::object_t entries;
  entries.reserve(level.keys.size());
  for (size_t i = 0; i < level.keys.size(); ++i) {
    entries.emplace_back(std::move(level.keys[i]), std::move(level.values[i]));
  }
  return Tree(std::move(entries));
}

void TreeBuilder::key(std::string name) {
  if (!is_utf8(name)) fail("a key is not UTF-8; save the file in that encoding");
  Level& level = open_.back();
  if (level.keys.size() >= Document::kMaxKeys) {
    fail("more than ", Document::kMaxKeys, " keys in one mapping");
  }
  if (!level.known.insert(name).second) fail("the key '", name, "' appears twice; remove one");
  level.key = std::move(name);
  note_line();
}

void TreeBuilder::add(Tree value) {
  if (++values_ > Document::kMaxValues) fail("more than ", Document::kMaxValues, " values");
  if (value.is_string() && !is_utf8(value.get_ref<std::string&>())) {
    fail("text that is not UTF-8; save the file in that encoding");
  }
  if (open_.empty()) {
    document_.root = std::move(value);
    return;
  }
  Level& level = open_.back();
  if (level.mapping) level.keys.push_back(*std::exchange(level.key, std::nullopt));
  level.values.push_back(std::move(value));
}

void TreeBuilder::merge(Tree source) {
  if (!source.is_object()) fail("'<<' merges mappings only");
  for (const auto& item : source.items()) {
    if (open_.back().known.contains(item.key())) continue;
    key(item.key());
    add(std::move(item.value()));
  }
}

void TreeBuilder::check_depth(size_t more) const {
  if (open_.size() + more > Document::kMaxDepth) {
    fail("nested more than ", Document::kMaxDepth, " levels deep");
  }
}

// Line numbers are kept only up to a limit: inline weights do not need one for each row.
void TreeBuilder::note_line() {
  constexpr size_t kMaxNotedBytes = size_t{32} << 20;
  if (noted_bytes_ > kMaxNotedBytes) return;
  std::vector<std::string> path;
  for (const Level& level : open_) {
    path.push_back(level.key ? *level.key : std::to_string(level.values.size()));
    noted_bytes_ += sizeof(std::string) + path.back().size();
  }
  document_.lines.emplace(std::move(path), line);
}

}  // namespace snn
