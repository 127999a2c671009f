#include "data/formats/name_pattern.h"

#include <algorithm>
#include <set>

#include "snn/core/error.h"

namespace snn {

NamePattern::NamePattern(const std::string& pattern) : slashes_(std::ranges::count(pattern, '/')) {
  if (pattern.size() > kMaxBytes)
    throw OptionError({"pattern"}, concat("is past the limit of ", kMaxBytes, " bytes"));
  for (size_t at = 0; at < pattern.size(); ++at) {
    const char c = pattern[at];
    if (c == '{') {
      const size_t end = pattern.find('}', at);
      if (end == pattern.npos || end == at + 1)
        throw OptionError({"pattern"}, "expected a name and '}' after '{', as in {label}_*");
      fields_.push_back(pattern.substr(at + 1, end - at - 1));
      pieces_.push_back({Piece::field});
      at = end;
    } else if (c == '*' || c == '#') {
      pieces_.push_back({c == '*' ? Piece::anything : Piece::digits});
    } else {
      if (pieces_.empty() || pieces_.back().kind != Piece::literal)
        pieces_.push_back({Piece::literal});
      pieces_.back().text += c;
    }
  }
  if (fields_.empty())
    throw OptionError({"pattern"}, "has no field; mark the label's place, as in {label}_*");
}

struct NamePattern::Attempt {
  const std::vector<Piece>& pieces;
  std::string_view text;
  std::vector<std::string> values = {};
  std::set<std::pair<size_t, size_t>> failed = {};  // without which the time could be exponential

  bool matches(size_t piece, size_t at) {
    if (piece == pieces.size()) return at == text.size();
    if (failed.contains({piece, at})) return false;
    const Piece& next = pieces[piece];
    if (next.kind == Piece::literal)
      return text.substr(at).starts_with(next.text) && matches(piece + 1, at + next.text.size());
    const size_t stop =
        next.kind == Piece::digits ? text.find_first_not_of("0123456789", at) : text.find('/', at);
    for (size_t end = at + (next.kind == Piece::anything ? 0 : 1);
         end <= std::min(stop, text.size()); ++end) {
      if (!matches(piece + 1, end)) continue;
      if (next.kind == Piece::field) values.emplace(values.begin(), text.substr(at, end - at));
      return true;
    }
    failed.emplace(piece, at);
    return false;
  }
};

std::optional<std::vector<std::string>> NamePattern::match(std::string_view path) const {
  for (size_t slashes = std::ranges::count(path, '/'); slashes > slashes_; --slashes)
    path.remove_prefix(path.find('/') + 1);
  for (const std::string_view text : {path.substr(0, path.rfind('.')), path}) {
    if (Attempt attempt{pieces_, text}; attempt.matches(0, 0)) return std::move(attempt.values);
  }
  return std::nullopt;
}

}  // namespace snn
