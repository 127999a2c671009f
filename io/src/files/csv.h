#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "snn/io/store.h"

namespace snn {

/// Reads a table of numbers as spreadsheets save it: in any encoding that `decode_text` takes,
/// separated by commas, semicolons, tabs, bars or spaces, with or without quotes. Titles above the
/// header, comments and empty rows are skipped. The table starts at the first row with `numbers`
/// numbers in it, and the row before that is its header. A header alone is a table without rows; an
/// empty file is an error.
class CsvReader {
 public:
  static constexpr size_t kMaxBytes = size_t{4} << 30;
  static constexpr size_t kMaxLine = size_t{1} << 16;

  CsvReader(const Bytes& file, size_t numbers);

  /// The names of the columns in lower case, or none.
  const std::vector<std::string>& header() const { return header_; }

  /// Moves to the next row. Returns false at the end.
  bool next();
  /// Whether the file ends in this row, without a line break.
  bool unterminated() const { return rest_.empty() && !text_.view().ends_with('\n'); }
  size_t line() const { return line_; }
  const std::vector<std::string_view>& cells() const { return cells_; }
  /// A cell of this row. TRUE and FALSE are 1 and 0.
  double number(size_t column) const;

 private:
  /// The comma comes after the others because it may be a decimal one.
  static constexpr std::string_view kSeparators = ";\t|, ";

  bool next_line();
  void split(std::string_view line);
  std::optional<double> parse(std::string_view cell) const;
  size_t count_numbers() const;
  bool find_separator(size_t numbers);
  bool find_lone_header(std::string_view line, size_t columns);

  Bytes text_;
  std::string_view rest_, current_;
  size_t line_ = 0;
  char separator_ = ',';
  bool pending_ = false;  // the first row has been split, but not yet handed out
  std::vector<std::string> header_;
  std::vector<std::string_view> cells_;
};

}  // namespace snn
