#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "snn/io/store.h"

namespace snn {

/// The cells of a table of text and numbers, as spreadsheets and programs save it: in UTF-8, UTF-16
/// or Windows-1252, with any line ends, separated by commas, semicolons, tabs, bars or spaces, with
/// or without quotes and a header. Titles above the header, comments, empty rows and columns, and
/// repeats of the header are skipped. A ragged row is an error.
///
/// It keeps only where each row starts, so a mapped file may be larger than memory. Any thread may
/// read it.
class TextTable {
 public:
  static constexpr size_t kMaxRowBytes = size_t{1} << 24, kMaxColumns = size_t{1} << 16;
  static constexpr size_t kMaxUtf16Bytes = 1'000'000'000;

  /// What is not given is found from the first rows.
  struct Dialect {
    std::optional<char> separator = {};
    std::optional<bool> header = {};
  };

  TextTable(const Bytes& file, const Dialect& dialect);

  /// A different name for each column. Without a header they are "1", "2" and so on.
  const std::vector<std::string>& names() const { return names_; }
  bool has_header() const { return has_header_; }
  char separator() const { return separator_; }

  size_t rows() const { return rows_.size(); }
  /// The line of the file, from 1, on which a row starts.
  size_t line(size_t row) const { return rows_.at(row).line; }
  /// Fills `cells` with a row's, in UTF-8 and without quotes or blanks around them.
  void read(size_t row, std::vector<std::string>& cells) const;

 private:
  struct Place {
    size_t offset, line;
  };
  struct Record {
    Place place;
    std::vector<std::string> cells;
  };

  bool next(Place& at, char separator, Record& record) const;
  std::vector<Record> first_records(Place from, char separator) const;
  char find_separator(Place from) const;
  Place find_header(const std::vector<Record>& records, std::optional<bool> stated);
  void list_rows(Place from);

  Bytes text_;
  char separator_ = ',';
  bool has_header_ = false;
  std::vector<std::string> names_;
  std::vector<size_t> kept_;  // the columns that are not empty
  std::vector<Place> rows_;
};

/// The number in a cell whose `decimal` mark is '.' or ','. It may have thousands marks and a
/// currency sign; 12% is 0.12, (3) and 3- are -3, and TRUE and FALSE are 1 and 0.
std::optional<double> number_in_cell(std::string_view cell, char decimal);

/// Whether a column of this name is, by custom, the one to predict.
bool is_target_name(std::string_view name);

}  // namespace snn
