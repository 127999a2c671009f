#pragma once

#include <filesystem>
#include <map>
#include <set>

#include "files/text_table.h"

namespace snn {

struct TableRules {
  TextTable::Dialect dialect = {};
  std::optional<char> decimal = {};
  /// What stands for an empty cell.
  std::vector<std::string> missing_values = {"NA",  "N/A",  "n/a",  "#N/A", "NaN",
                                             "nan", "null", "NULL", "?"};
};

/// A table whose columns have been told apart: numbers, categories, and text that is neither.
class TableColumns {
 public:
  static constexpr size_t kMaxCategories = 256;

  enum class Kind : uint8_t { empty, number, category, text };
  struct Column {
    Kind kind = Kind::empty;
    size_t numbers = 0, texts = 0, missing = 0;  ///< cells
    size_t distinct = 0;                         ///< counted up to just past `kMaxCategories`
    bool whole = true;                           ///< all its numbers are
    bool rising = true, counting = true;         ///< each is above the one before; by exactly 1
    std::optional<char> decimal = {};            ///< unset if its numbers can be read both ways
  };

  /// `name` is for messages.
  TableColumns(const Bytes& file, std::filesystem::path name, TableRules rules);

  const std::filesystem::path& file() const { return file_; }
  const TextTable& cells() const { return table_; }
  const std::vector<std::string>& names() const { return table_.names(); }
  const Column& column(size_t k) const { return columns_.at(k); }
  /// A column by its name, in any case.
  std::optional<size_t> find(const std::string& name) const;
  /// The same, but it must be there.
  size_t at(const std::string& name) const;
  /// Whether a column only numbers or times the rows.
  bool is_index(size_t k) const;

  /// "table.csv, line 7"
  std::string origin(size_t row) const;
  [[noreturn]] void refuse(size_t row, size_t k, const std::string& problem) const;

  bool is_missing(const std::string& cell) const;
  /// The number in a cell of a row and column; NaN if it is missing.
  double number(const std::string& cell, size_t row, size_t k) const;
  /// A cell as the name of a class or category; "" if it is missing. 1.0 is 1, and TRUE is true.
  std::string text(const std::string& cell) const;
  /// Whole columns, likewise.
  std::vector<double> numbers(size_t k) const;
  std::vector<std::string> texts(size_t k) const;

 private:
  struct Survey;

  void count(const std::string& cell, Column& column, Survey& survey) const;

  std::filesystem::path file_;
  TableRules rules_;
  TextTable table_;
  std::vector<Column> columns_;
  std::map<std::string, size_t> by_name_;
};

}  // namespace snn
