#pragma once

#include "data/formats/table_columns.h"
#include "data/sample_source.h"

namespace snn {

template <class Self>
struct TableFileOptions : SourceOptions<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;
  template <class T>
  using Optional = Option<std::optional<T>>;

  Option<GivenNames> ignore{this, "ignore", GivenNames(), "columns that are no inputs"};
  Option<GivenNames> categorical{this, "categorical", GivenNames(),
                                 "columns of categories that would pass for numbers or free text"};
  Option<std::string> missing{
      this, "missing", "error",
      "an empty cell is an error, drops its row, or is the training mean and no category",
      one_of({"error", "drop", "mean"})};
  Optional<GivenNames> missing_values{
      this, "missing_values", unset,
      "what stands for an empty cell; default: NA, NaN, null, ? and the like"};
  Optional<std::string> separator{this, "separator", unset, "between cells; default: the one found",
                                  one_of({",", ";", "\t", "|", " "})};
  Optional<std::string> decimal{this, "decimal", unset, "the decimal mark; default: the one found",
                                one_of({".", ","})};
  Optional<bool> header{this, "header", unset,
                        "whether the first row names the columns; default: if it looks so"};
  Optional<Description> inputs{
      this, "inputs", unset,
      "the input columns with their categories or means, which training finds and saves"};

  TableRules rules() const {
    TableRules all{.dialect = {.header = header()}};
    if (separator()) all.dialect.separator = separator()->front();
    if (decimal()) all.decimal = decimal()->front();
    if (missing_values())
      all.missing_values.assign(missing_values()->begin(), missing_values()->end());
    return all;
  }
};

bool has_table_extension(const std::filesystem::path& file);

/// The table at `path`, or those in that folder, with the split that each one's name gives.
std::vector<std::pair<std::filesystem::path, Portion>> tables_at(const std::filesystem::path& path);

/// A table, or an array `[rows]` or `[rows, columns]` as if it were one.
TableColumns open_table(const std::filesystem::path& file, const TableRules& rules);

/// The column with a usual name for a target; or else the last that can serve, if it is the only
/// one of categories or if `or_last`. Empty if there is none.
std::string usual_target(const TableColumns& table, bool or_last);

/// The rows of some tables with the same columns, one after another, as vectors of inputs: a number
/// for each numeric column, and a one-hot code for each categorical one.
class TableRows {
 public:
  void add(TableColumns table, Portion portion);

  int64_t size() const { return starts_.back(); }
  const TableColumns& first() const { return tables_.front(); }
  const TableColumns& table_of(int64_t row) const { return tables_[locate(row).first]; }
  Portion portion_of(int64_t row) const { return portions_[locate(row).first]; }
  std::string origin(int64_t row) const;

  /// A whole column, with "" or NaN for its empty cells.
  std::vector<std::string> texts(const std::string& name) const;
  std::vector<double> numbers(const std::string& name) const;

  /// Takes as inputs all columns that can serve, but for the `excluded`.
  void choose_inputs(const std::vector<std::string>& excluded, const GivenNames& categorical);
  /// Finds their categories and means in the rows that are marked for `training`.
  void fit_inputs(const std::vector<bool>& training);
  /// What those two have found, and taking that instead of calling them.
  Description inputs() const;
  void set_inputs(const Description& saved);

  /// For each row, whether an input is empty. It throws for one that is, if that is to be
  /// `refused`, and for a cell that is no number.
  std::vector<bool> incomplete(bool refused) const;
  /// `[count, inputs]`. Tables that are small enough are read only once.
  Tensor encode(int64_t first, int64_t count) const;

 private:
  struct Input {
    std::string name;
    bool categorical;
    std::map<std::string, int64_t> categories = {};
    double mean = 0;
    std::vector<size_t> columns = {};  // in each table
  };

  std::pair<size_t, size_t> locate(int64_t row) const;
  void add_input(Input input);
  Tensor parse(int64_t first, int64_t count) const;
  int64_t width() const;

  std::vector<TableColumns> tables_;
  std::vector<Portion> portions_;
  std::vector<int64_t> starts_ = {0};
  std::vector<Input> inputs_;
  mutable std::once_flag holding_;
  mutable Tensor held_;
};

}  // namespace snn
