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
  static constexpr size_t kMaxBytes = 4'000'000'000, kMaxUtf16Bytes = 1'000'000'000;
  static constexpr size_t kMaxLine = size_t{1} << 16;

  CsvReader(const Bytes& file, size_t numbers);

  /// The names of the columns in lower case, or none.
  const std::vector<std::string>& header() const { return header_; }
  /// Likewise the row before that: a title, or the names if the header holds units.
  const std::vector<std::string>& above_header() const { return above_header_; }

  /// Moves to the next row. Returns false at the end.
  bool next();
  /// Whether the file ends in this row, without a line break.
  bool unterminated() const {
    return rest_.empty() && file_.size() == 0 && !block_.view().ends_with('\n');
  }
  size_t line() const { return line_; }
  const std::vector<std::string_view>& cells() const { return cells_; }
  /// A cell of this row. TRUE and FALSE are 1 and 0.
  double number(size_t column) const;

 private:
  /// The comma comes after the others because it may be a decimal one.
  static constexpr std::string_view kSeparators = ";\t|, ";

  bool next_block();
  bool next_line();
  std::vector<std::string> names_in(std::string_view line);
  void split(std::string_view line);
  std::optional<double> parse(std::string_view cell) const;
  [[noreturn]] void refuse_cell(size_t line, size_t column) const;
  size_t count_numbers() const;
  bool find_separator(size_t numbers);
  bool find_lone_header(std::string_view line, size_t columns);

  Bytes file_, block_;  // what is still to be decoded, and the lines that were decoded last
  std::string_view rest_, current_;
  size_t line_ = 0;
  char separator_ = ',';
  bool pending_ = false;  // the first row has been split, but not yet handed out
  std::vector<std::string> header_, above_header_;
  std::vector<std::string_view> cells_;
};

}  // namespace snn
