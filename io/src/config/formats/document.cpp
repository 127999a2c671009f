#include "config/formats/document.h"

#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/mark.h>
#include <yaml-cpp/parser.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <limits>
#include <sstream>

#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

using Tree = nlohmann::ordered_json;

// Assembles a document from a parser's events, within the limits.
class TreeBuilder {
 public:
  int line = 1;

  bool expects_key() const {
    return !open_.empty() && open_.back().value.is_object() && !open_.back().key;
  }

  void key(const std::string& name) {
    if (!is_utf8(name)) fail("a key is not UTF-8; save the file in that encoding");
    const Tree& mapping = open_.back().value;
    if (mapping.size() >= Document::kMaxKeys) fail("more than ", Document::kMaxKeys, " keys");
    if (mapping.contains(name)) fail("the key '", name, "' appears twice; remove one");
    open_.back().key = name;
    note_line();
  }

  void open(Tree container) {
    if (expects_key()) fail("a key must be a plain name");
    check_depth(1);
    note_line();
    open_.push_back({std::move(container), std::nullopt});
  }

  Tree close() {
    Tree value = std::move(open_.back().value);
    open_.pop_back();
    return value;
  }

  void add(Tree value) {
    if (++values_ > Document::kMaxValues) fail("more than ", Document::kMaxValues, " values");
    if (value.is_string() && !is_utf8(value.get_ref<std::string&>())) {
      fail("text that is not UTF-8; save the file in that encoding");
    }
    if (open_.empty()) {
      document_.root = std::move(value);
    } else if (auto& [parent, name] = open_.back(); name) {
      parent[*std::exchange(name, std::nullopt)] = std::move(value);
    } else {
      parent.push_back(std::move(value));
    }
  }

  void check_depth(size_t more) const {
    if (open_.size() + more > Document::kMaxDepth) {
      fail("nested more than ", Document::kMaxDepth, " levels deep");
    }
  }

  template <class... Parts>
  [[noreturn]] void fail(const Parts&... parts) const {
    throw FileError("line ", line, ": ", parts...);
  }

  Document finish() { return std::move(document_); }

 private:
  struct Level {
    Tree value;
    std::optional<std::string> key;
  };

  // Line numbers are kept only up to a limit: inline weights do not need one for each row.
  void note_line() {
    constexpr size_t kMaxNotedBytes = size_t{32} << 20;
    if (noted_bytes_ > kMaxNotedBytes) return;
    std::vector<std::string> path;
    for (const auto& level : open_) {
      path.push_back(level.key ? *level.key : std::to_string(level.value.size()));
      noted_bytes_ += sizeof(std::string) + path.back().size();
    }
    document_.lines.emplace(std::move(path), line);
  }

  Document document_;
  std::vector<Level> open_;
  size_t values_ = 0, noted_bytes_ = 0;
};

std::optional<double> special_number(std::string_view word) {
  constexpr double kInfinity = std::numeric_limits<double>::infinity();
  if (word == ".inf" || word == "+.inf") return kInfinity;
  if (word == "-.inf") return -kInfinity;
  if (word == ".nan") return std::numeric_limits<double>::quiet_NaN();
  return std::nullopt;
}

// What an unquoted YAML scalar means. Unlike in YAML 1.1, 1e-3 is a number.
Tree plain_scalar(const std::string& text) {
  int64_t integer = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data() + (text.starts_with('+') ? 1 : 0), end, integer);
  if (parsed.ec == std::errc() && parsed.ptr == end) return integer;
  if (const auto number = parse_number(text)) return *number;
  const std::string word = lower_case(text);
  if (const auto number = special_number(word)) return *number;
  if (word == "true" || word == "yes") return true;
  if (word == "false" || word == "no") return false;
  return text;
}

class YamlEvents : public YAML::EventHandler {
 public:
  TreeBuilder tree;

  void OnDocumentStart(const YAML::Mark& mark) override { tree.line = mark.line + 1; }
  void OnDocumentEnd() override {}

  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    tree.line = mark.line + 1;
    if (tree.expects_key()) return tree.key("null");
    add(nullptr, {"", anchor});
  }

  void OnScalar(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                const std::string& text) override {
    tree.line = mark.line + 1;
    if (tree.expects_key()) return tree.key(text);
    const bool quoted = tag == "!" || tag.ends_with(":str") || tag.ends_with(":binary");
    add(quoted ? Tree(text) : plain_scalar(text), {tag, anchor});
  }

  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    tree.line = mark.line + 1;
    const auto found = anchors_.find(anchor);
    if (found == anchors_.end()) tree.fail("an alias refers to a node that contains it");
    if (tree.expects_key()) tree.fail("a key must be a plain name");
    charge(found->second, 0);
    tree.add(found->second);
  }

  void OnSequenceStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value /*style*/) override {
    open(mark, Tree::array(), {tag, anchor});
  }
  void OnMapStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value /*style*/) override {
    open(mark, Tree::object(), {tag, anchor});
  }
  void OnSequenceEnd() override { close(); }
  void OnMapEnd() override { close(); }

 private:
  struct Properties {
    std::string tag;
    YAML::anchor_t anchor;
  };

  void open(const YAML::Mark& mark, Tree container, Properties properties) {
    tree.line = mark.line + 1;
    tree.open(std::move(container));
    open_.push_back(std::move(properties));
  }

  void close() {
    Tree value = tree.close();
    if (value.contains("<<")) merge(value);
    add(std::move(value), open_.back());
    open_.pop_back();
  }

  void merge(Tree& mapping) const {
    Tree sources = std::move(mapping["<<"]);
    mapping.erase("<<");
    if (!sources.is_array()) sources = Tree::array({std::move(sources)});
    for (const Tree& source : sources) {
      if (!source.is_object()) tree.fail("'<<' merges mappings only");
      for (const auto& item : source.items()) mapping.emplace(item.key(), Tree(item.value()));
      if (mapping.size() > Document::kMaxKeys) tree.fail("more than ", Document::kMaxKeys, " keys");
    }
  }

  void add(Tree value, const Properties& properties) {
    constexpr std::string_view kStandard = "tag:yaml.org,2002:";
    constexpr std::array kUnderstood = {"",      "?",    "!",   "str", "int",
                                        "float", "bool", "seq", "map", "python/tuple"};
    std::string tag = properties.tag;
    if (tag.starts_with(kStandard)) tag.erase(0, kStandard.size());
    if (std::find(kUnderstood.begin(), kUnderstood.end(), tag) == kUnderstood.end()) {
      value = Tree{{"!tag", tag}, {"value", std::move(value)}};
    }
    if (properties.anchor != YAML::NullAnchor) {
      charge(value, 0);
      anchors_[properties.anchor] = value;
    }
    tree.add(std::move(value));
  }

  // Counts a copy of `value` against the limits, before it is made.
  void charge(const Tree& value, size_t depth) {
    aliased_bytes_ += 4 * sizeof(Tree);
    if (value.is_string()) aliased_bytes_ += value.get_ref<const std::string&>().size();
    if (aliased_bytes_ > Document::kMaxAliasedBytes) {
      tree.fail("aliases expand to more than ", Document::kMaxAliasedBytes >> 20, " MB");
    }
    if (!value.is_structured()) return;
    tree.check_depth(depth + 1);
    for (auto item = value.begin(); item != value.end(); ++item) {
      if (value.is_object()) aliased_bytes_ += item.key().size();
      charge(*item, depth + 1);
    }
  }

  std::vector<Properties> open_;
  std::map<YAML::anchor_t, Tree> anchors_;
  size_t aliased_bytes_ = 0;
};

// Turns Python's bare words into strings that start with a zero, which `JsonEvents` turns back.
std::string quote_special_numbers(std::string_view text) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 3> kWords = {
      {{"Infinity", R"("\u0000.inf")"},
       {"-Infinity", R"("\u0000-.inf")"},
       {"NaN", R"("\u0000.nan")"}}};
  std::string result;
  result.reserve(text.size());
  for (bool in_string = false; !text.empty();) {
    const auto* word = std::find_if(kWords.begin(), kWords.end(), [&](const auto& entry) {
      return !in_string && text.front() == entry.first.front() && text.starts_with(entry.first);
    });
    auto piece = text.substr(0, in_string && text.front() == '\\' ? 2 : 1);
    in_string = in_string ? piece != "\"" && piece != "\n" : piece == "\"";
    text.remove_prefix(word == kWords.end() ? piece.size() : word->first.size());
    result += word == kWords.end() ? piece : word->second;
  }
  return result;
}

// An iterator that counts the lines that the JSON parser has passed.
struct LineCounter {
  using iterator_category = std::input_iterator_tag;
  using value_type = char;
  using difference_type = ptrdiff_t;
  using pointer = const char*;
  using reference = const char&;

  const char* position;
  int* line;

  reference operator*() const { return *position; }
  LineCounter& operator++() {
    if (*position++ == '\n') ++*line;
    return *this;
  }
  bool operator==(const LineCounter&) const = default;
};

class JsonEvents : public Tree::json_sax_t {
 public:
  TreeBuilder tree;

  bool null() override { return add(nullptr); }
  bool boolean(bool value) override { return add(value); }
  bool number_integer(int64_t value) override { return add(value); }
  bool number_unsigned(uint64_t value) override { return add(value); }
  bool number_float(double value, const std::string& /*text*/) override { return add(value); }
  bool binary(binary_t& /*value*/) override { return false; }
  bool string(std::string& text) override {
    const auto number = text.starts_with('\0') ? special_number(text.substr(1)) : std::nullopt;
    return number ? add(*number) : add(std::move(text));
  }
  bool key(std::string& name) override {
    tree.key(name);
    return true;
  }
  bool start_object(size_t /*size*/) override { return open(Tree::object()); }
  bool start_array(size_t /*size*/) override { return open(Tree::array()); }
  bool end_object() override { return add(tree.close()); }
  bool end_array() override { return add(tree.close()); }

  bool parse_error(size_t /*position*/, const std::string& /*token*/,
                   const Tree::exception& error) override {
    const std::string_view message = error.what();
    const size_t detail = message.find("syntax error");
    tree.fail("not valid JSON: ", message.substr(detail == message.npos ? 0 : detail, 200));
  }

 private:
  bool add(Tree value) {
    tree.add(std::move(value));
    return true;
  }
  bool open(Tree container) {
    tree.open(std::move(container));
    return true;
  }
};

// The parser holds every token of a bracketed node before it reports the first, so nesting is
// checked ahead of it. Brackets in comments and quotes count too, hence the wide margin.
void check_brackets(std::string_view text) {
  size_t depth = 0, line = 1;
  for (const char c : text) {
    if (c == '\n') ++line;
    if ((c == ']' || c == '}') && depth > 0) --depth;
    if ((c == '[' || c == '{') && ++depth > 100 * Document::kMaxDepth) {
      throw FileError("line ", line, ": nested more than ", Document::kMaxDepth, " levels deep");
    }
  }
}

// Names a mistake that is invisible in an editor. The line number is 0-based.
const char* hidden_mistake(std::string_view text, int line) {
  for (; line > 0; --line) text.remove_prefix(text.find('\n') + 1);
  text = text.substr(0, text.find('\n'));
  if (text.find('\t') < text.find_first_not_of(" \t")) return "; indent with spaces, not tabs";
  return text.find("\u00A0") == text.npos ? "" : "; replace its no-break space by a plain one";
}

Bytes text_within(const Bytes& file, size_t limit) {
  if (file.size() > limit) throw FileError("larger than the limit of ", limit >> 20, " MB");
  return decode_text(file);
}

}  // namespace

int Document::line_of(std::vector<std::string> path) const {
  for (; !path.empty(); path.pop_back()) {
    if (const auto found = lines.find(path); found != lines.end()) return found->second;
  }
  return 0;
}

Document parse_json(const Bytes& file) {
  const std::string text = quote_special_numbers(text_within(file, Document::kMaxBytes).view());
  JsonEvents events;
  const LineCounter begin{text.data(), &events.tree.line};
  const LineCounter end{text.data() + text.size(), &events.tree.line};
  Tree::sax_parse(begin, end, &events, Tree::input_format_t::json, /*strict=*/true,
                  /*ignore_comments=*/true);
  return events.tree.finish();
}

Document parse_yaml(const Bytes& file) {
  const Bytes decoded = text_within(file, Document::kMaxYamlBytes);
  check_brackets(decoded.view());
  std::istringstream text{std::string(decoded.view())};
  try {
    YAML::Parser parser(text);
    YamlEvents events, next;
    parser.HandleNextDocument(events);
    if (parser.HandleNextDocument(next) && !next.tree.finish().root.is_null()) {
      next.tree.fail("expected one YAML document, but there is another");
    }
    return events.tree.finish();
  } catch (const YAML::Exception& error) {
    throw FileError("line ", error.mark.line + 1, ": not valid YAML: ", error.msg,
                    hidden_mistake(decoded.view(), error.mark.line));
  }
}

Document read_document(const std::filesystem::path& path) {
  const Bytes file = FileStore().open(path);
  return naming(
      path, [&] { return extension_of(path) == ".json" ? parse_json(file) : parse_yaml(file); });
}

}  // namespace snn
