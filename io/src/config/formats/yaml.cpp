// YAML, from the events of libyaml, which is also what PyYAML's fast loader uses.
#include <yaml.h>

#include <algorithm>
#include <array>
#include <unordered_map>
#include <utility>

#include "config/formats/libyaml_text.h"
#include "config/formats/tree_builder.h"
#include "config/formats/yaml_scalars.h"

namespace snn {
namespace {

using Tree = nlohmann::ordered_json;

constexpr std::string_view kNoBreakSpace = "\u00A0";
constexpr const char* kPlainSpace = "replace its no-break space by a plain one";

std::string name_or_empty(const yaml_char_t* name) {
  return name == nullptr ? "" : reinterpret_cast<const char*>(name);
}

/// Whether an unquoted scalar has a no-break space where YAML's syntax would have a plain one.
bool has_misplaced_space(std::string_view text) {
  return text.starts_with(kNoBreakSpace) || text.ends_with(kNoBreakSpace) ||
         text.starts_with("-\u00A0") || text.find(":\u00A0") != std::string_view::npos ||
         text.find("\u00A0#") != std::string_view::npos;
}

/// Turns a stream of events into a tree: resolves tags, and expands aliases and merge keys.
class YamlReader {
 public:
  /// Parses `input`, which is `text` as libyaml needs it.
  YamlReader(std::string_view text, std::string_view input) : text_(text) {
    if (yaml_parser_initialize(&parser_) == 0) throw std::bad_alloc();
    yaml_parser_set_input_string(&parser_, reinterpret_cast<const unsigned char*>(input.data()),
                                 input.size());
  }
  YamlReader(const YamlReader&) = delete;
  YamlReader& operator=(const YamlReader&) = delete;
  ~YamlReader() {
    yaml_event_delete(&event_);
    yaml_parser_delete(&parser_);
  }

  Document read() {
    bool found = false;
    while (next() != YAML_STREAM_END_EVENT) {
      if (event_.type != YAML_DOCUMENT_START_EVENT) continue;
      const int line = tree_.line;
      next();
      Tree root = node();
      if (root.is_null()) continue;
      tree_.line = line;
      if (std::exchange(found, true))
        tree_.fail("expected one YAML document, but there is another");
      tree_.add(std::move(root));
    }
    return tree_.finish();
  }

  /// After a failure: whether it was only libyaml's strictness, which `input` now avoids.
  bool mend(std::string& input) const {
    return parser_.problem != nullptr &&
           respell(input, parser_.problem, parser_.problem_mark.line, parser_.problem_mark.column);
  }

 private:
  yaml_event_type_t next() {
    yaml_event_delete(&event_);
    if (yaml_parser_parse(&parser_, &event_) == 0) refuse_syntax();
    tree_.line = static_cast<int>(event_.start_mark.line) + 1;
    return event_.type;
  }

  /// The node that the present event starts.
  Tree node() {
    const auto& data = event_.data;
    if (event_.type == YAML_ALIAS_EVENT) return aliased();
    const bool scalar = event_.type == YAML_SCALAR_EVENT;
    const bool list = event_.type == YAML_SEQUENCE_START_EVENT;
    const std::string anchor = name_or_empty(scalar ? data.scalar.anchor
                                             : list ? data.sequence_start.anchor
                                                    : data.mapping_start.anchor);
    std::string tag = name_or_empty(scalar ? data.scalar.tag
                                    : list ? data.sequence_start.tag
                                           : data.mapping_start.tag);
    constexpr std::string_view kStandard = "tag:yaml.org,2002:";
    if (tag.starts_with(kStandard)) tag.erase(0, kStandard.size());
    Tree value = tagged(tag, scalar ? typed_scalar(tag) : list ? sequence() : mapping());
    if (!anchor.empty()) {
      charge(value, 0);
      anchors_[anchor] = value;
    }
    return value;
  }

  bool is_unquoted() const { return event_.data.scalar.style == YAML_PLAIN_SCALAR_STYLE; }

  std::string scalar_content() const {
    std::string text = from_libyaml(
        {reinterpret_cast<const char*>(event_.data.scalar.value), event_.data.scalar.length});
    if (is_unquoted() && has_misplaced_space(text)) tree_.fail(kPlainSpace);
    return text;
  }

  Tree typed_scalar(const std::string& tag) const {
    const bool typed = tag == "int" || tag == "float" || tag == "bool" || tag == "null";
    const std::string text = scalar_content();
    return typed || (tag.empty() && is_unquoted()) ? plain_scalar(text) : Tree(text);
  }

  Tree sequence() {
    tree_.open_list();
    while (next() != YAML_SEQUENCE_END_EVENT) tree_.add(node());
    return tree_.close();
  }

  Tree mapping() {
    tree_.open_mapping();
    Tree merged = Tree::array();
    while (next() != YAML_MAPPING_END_EVENT) {
      std::string name = key();
      const bool merges = name == "<<" && event_.type == YAML_SCALAR_EVENT && is_unquoted();
      tree_.key(std::move(name));
      next();
      if (merges) {
        merged = node();
        tree_.drop_key();
      } else {
        tree_.add(node());
      }
    }
    if (!merged.is_array()) merged = Tree::array({std::move(merged)});
    for (Tree& source : merged) tree_.merge(std::move(source));
    return tree_.close();
  }

  /// A key is the text that was typed, whatever it would mean as a value.
  std::string key() {
    const bool scalar = event_.type == YAML_SCALAR_EVENT;
    const Tree value = node();
    if (scalar) return scalar_content();
    if (!value.is_string()) tree_.fail("a key must be a plain name");
    return value.get<std::string>();
  }

  static Tree tagged(const std::string& tag, Tree value) {
    constexpr auto kUnderstood = std::to_array<std::string_view>(
        {"", "!", "str", "int", "float", "bool", "null", "seq", "map", "python/tuple"});
    if (std::ranges::count(kUnderstood, tag) > 0) return value;
    if (tag.starts_with("python/object/apply:numpy.") && tag.ends_with(".scalar")) {
      if (auto number = numpy_scalar(value)) return *std::move(number);
    }
    Tree foreign = {{"!tag", tag}, {"value", nullptr}};
    foreign["value"] = std::move(value);
    return foreign;
  }

  Tree aliased() {
    const std::string name = name_or_empty(event_.data.alias.anchor);
    const auto found = anchors_.find(name);
    if (found == anchors_.end()) {
      tree_.fail("the alias *", name, " refers to no earlier node, or to one that contains it");
    }
    charge(found->second, 0);
    return found->second;
  }

  /// Counts a copy of `value` against the limits, before it is made.
  void charge(const Tree& value, size_t depth) {
    aliased_bytes_ += 4 * sizeof(Tree);
    if (value.is_string()) aliased_bytes_ += value.get_ref<const std::string&>().size();
    if (aliased_bytes_ > Document::kMaxAliasedBytes) {
      tree_.fail("aliases expand to more than ", Document::kMaxAliasedBytes >> 20, " MB");
    }
    if (!value.is_structured()) return;
    tree_.check_depth(depth + 1);
    for (auto item = value.begin(); item != value.end(); ++item) {
      if (value.is_object()) aliased_bytes_ += item.key().size();
      charge(*item, depth + 1);
    }
  }

  /// Names the usual mistakes of pasted text, which libyaml reports as something else.
  [[noreturn]] void refuse_syntax() {
    if (parser_.error == YAML_MEMORY_ERROR) throw std::bad_alloc();
    // At the end of the text, libyaml points at the line after the last.
    const auto lines =
        static_cast<size_t>(std::ranges::count(text_, '\n')) + !text_.ends_with('\n');
    const auto at = static_cast<int>(std::min(parser_.problem_mark.line + 1, lines));
    std::string_view rest = text_;
    for (tree_.line = 1; tree_.line <= at; ++tree_.line) {
      const std::string_view line = rest.substr(0, rest.find('\n'));
      rest.remove_prefix(std::min(line.size() + 1, rest.size()));
      if (tree_.line == at && line.find('\t') < line.find_first_not_of(" \t-")) {
        tree_.fail("not valid YAML: indent with spaces, not tabs");
      }
      if (tree_.line == at && line.starts_with("```")) {
        tree_.fail("not valid YAML: remove the Markdown fence");
      }
      if (tree_.line >= at - 1 && line.find(kNoBreakSpace) != std::string_view::npos) {
        tree_.fail("not valid YAML: ", kPlainSpace);
      }
    }
    tree_.line = at;
    const char* context = parser_.context;
    tree_.fail("not valid YAML: ", parser_.problem,
               context ? concat(" ", context, " from line ", parser_.context_mark.line + 1) : "");
  }

  std::string_view text_;
  yaml_parser_t parser_{};
  yaml_event_t event_{};
  TreeBuilder tree_;
  std::unordered_map<std::string, Tree> anchors_;
  size_t aliased_bytes_ = 0;
};

}  // namespace

Document parse_yaml(const Bytes& file) {
  const Bytes text = document_text(file, Document::kMaxYamlBytes);
  constexpr size_t kMaxReread = size_t{16} << 20;
  std::string input = for_libyaml(text.view());
  for (size_t reread = 0;; reread += input.size()) {
    YamlReader reader(text.view(), input);
    try {
      return reader.read();
    } catch (const FileError&) {
      if (reread > kMaxReread || !reader.mend(input)) throw;
    }
  }
}

}  // namespace snn
