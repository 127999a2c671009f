#include "snn/io/config.h"

#include <charconv>

#include "config/formats/document.h"
#include "files/files.h"
#include "tensors/formats/tensor_files.h"

namespace snn {

Config::Config(const std::filesystem::path& file) : source_(file) {
  if (std::filesystem::is_regular_file(file) && is_tensor_file(FileStore().open(file))) {
    throw FileError(file.string(), ": expected a YAML or JSON config, but this file holds tensors");
  }
  auto document = std::make_shared<Document>(read_document(file));
  tree_ = std::move(document->root);
  document_ = std::move(document);
  if (!tree_.is_object()) {
    throw FileError(file.string(), ": expected a config of 'key: value' lines, but ",
                    tree_.is_null() ? "it is empty" : concat("found a bare ", tree_.type_name()));
  }
}

Config::Config(Description tree, std::filesystem::path source)
    : tree_(std::move(tree)), source_(std::move(source)) {}

void Config::set(const std::string& assignment) {
  const std::string flag = "--set " + assignment;
  const size_t equals = assignment.find('=');
  if (equals == std::string::npos || equals == 0) throw Error(flag, ": expected key.path=value");
  Description changed = tree_;
  Description* node = &changed;
  std::vector<std::string> path;
  std::optional<std::vector<std::string>> first_new;
  std::istringstream keys(assignment.substr(0, equals));
  for (std::string key; std::getline(keys, key, '.');) {
    path.push_back(key);
    if (node->is_array()) {
      size_t index = node->size() + 1;
      const char* end = key.data() + key.size();
      if (std::from_chars(key.data(), end, index).ptr != end || index > node->size()) {
        throw Error(flag, ": '", key, "' is no place in a list of ", node->size());
      }
      node = &(*node)[index];
    } else if (node->is_object() || node->is_null()) {
      if (!first_new && !node->contains(key)) first_new = path;
      node = &(*node)[key];
    } else {
      throw Error(flag, ": there is a ", node->type_name(), " where '", key, "' would go");
    }
  }
  *node = naming(flag, [&] { return parse_yaml(Bytes(assignment.substr(equals + 1))).root; });
  tree_ = std::move(changed);
  assigned_.insert(first_new.value_or(path));
}

std::filesystem::path Config::resolve(const std::filesystem::path& path,
                                      const std::vector<std::string>& keys) const {
  const auto base = was_set(keys) ? std::filesystem::current_path()
                                  : std::filesystem::absolute(source_).parent_path();
  return std::filesystem::weakly_canonical(base / path);
}

bool Config::was_set(std::vector<std::string> keys) const {
  while (!keys.empty() && !assigned_.contains(keys)) keys.pop_back();
  return !keys.empty();
}

std::string Config::place(const std::vector<std::string>& path) const {
  if (was_set(path)) return "--set";
  const int line = document_ ? document_->line_of(path) : 0;
  return line > 0 ? concat(source_.string(), ": line ", line) : source_.string();
}

}  // namespace snn
