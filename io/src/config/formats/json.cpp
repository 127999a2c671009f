// JSON, with comments and with the words that Python writes for numbers that are not finite.
#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "config/formats/tree_builder.h"

namespace snn {
namespace {

using Tree = nlohmann::ordered_json;

// Turns Python's bare words into strings that start with a zero, which `JsonEvents` turns back.
std::string quote_special_numbers(std::string_view text) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 3> kWords = {
      {{"Infinity", R"("\u0000Infinity")"},
       {"-Infinity", R"("\u0000-Infinity")"},
       {"NaN", R"("\u0000NaN")"}}};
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
  bool number_unsigned(uint64_t value) override {
    return std::in_range<int64_t>(value) ? add(value) : add(static_cast<double>(value));
  }
  bool number_float(double value, const std::string& /*text*/) override { return add(value); }
  bool binary(binary_t& /*value*/) override { return false; }
  bool string(std::string& text) override {
    const auto word = text.starts_with('\0') ? std::string_view(text).substr(1) : "";
    if (word == "Infinity" || word == "-Infinity")
      return add(word[0] == '-' ? -HUGE_VAL : HUGE_VAL);
    return word == "NaN" ? add(std::nan("")) : add(std::move(text));
  }
  bool key(std::string& name) override {
    tree.key(std::move(name));
    return true;
  }
  bool start_object(size_t /*size*/) override {
    tree.open_mapping();
    return true;
  }
  bool start_array(size_t /*size*/) override {
    tree.open_list();
    return true;
  }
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
};

}  // namespace

Document parse_json(const Bytes& file) {
  const std::string text = quote_special_numbers(document_text(file, Document::kMaxBytes).view());
  JsonEvents events;
  const LineCounter begin{text.data(), &events.tree.line};
  const LineCounter end{text.data() + text.size(), &events.tree.line};
  Tree::sax_parse(begin, end, &events, Tree::input_format_t::json, /*strict=*/true,
                  /*ignore_comments=*/true);
  return events.tree.finish();
}

}  // namespace snn
