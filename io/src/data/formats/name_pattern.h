#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace snn {

/// A pattern for the ends of paths, such as "{label}_{speaker}_#" or "{label}/*". `{name}` is a
/// field, `*` any text, and `#` digits; none of them spans a '/'. The extension may be left out.
class NamePattern {
 public:
  static constexpr size_t kMaxBytes = 4096;

  explicit NamePattern(const std::string& pattern);

  const std::vector<std::string>& fields() const { return fields_; }
  /// The value of each field, if the path matches. Each is as short as it can be.
  std::optional<std::vector<std::string>> match(std::string_view path) const;

 private:
  struct Piece {
    enum Kind : uint8_t { literal, field, anything, digits } kind;
    std::string text = {};
  };
  struct Attempt;

  std::vector<Piece> pieces_;
  std::vector<std::string> fields_;
  size_t slashes_ = 0;
};

}  // namespace snn
