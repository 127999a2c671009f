#include "data/formats/table_columns.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "files/files.h"
#include "files/text.h"

namespace snn {

struct TableColumns::Survey {
  std::set<std::string> distinct, words;  // all cells, and those that are no numbers
  size_t points = 0, commas = 0;          // numbers that have that decimal mark for certain
  bool doubtful_comma = false;            // as in "1,234"
  double last = NAN;
};

TableColumns::TableColumns(const Bytes& file, std::filesystem::path name, TableRules rules)
    : file_(std::move(name)),
      rules_(std::move(rules)),
      table_(naming(file_, [&] { return TextTable(file, rules_.dialect); })),
      columns_(names().size()) {
  if (table_.rows() == 0) throw FileError(file_.string(), ": the table has no rows");
  for (size_t k = 0; k < columns_.size(); ++k) by_name_[names()[k]] = k;
  for (size_t k = 0; k < columns_.size(); ++k) by_name_.emplace(lower_case(names()[k]), k);
  std::vector<Survey> surveys(columns_.size());
  std::vector<std::string> row;
  for (size_t r = 0; r < table_.rows(); ++r) {
    table_.read(r, row);
    for (size_t k = 0; k < row.size(); ++k) count(row[k], columns_[k], surveys[k]);
  }

  size_t points = 0, commas = 0;
  for (size_t k = 0; k < columns_.size(); ++k) {
    Column& column = columns_[k];
    const size_t cells = column.numbers + column.texts;
    column.distinct = surveys[k].distinct.size();
    // A stray word among numbers is a fault, which reading the cell reports.
    const bool few_values = column.distinct <= 20 && column.texts > 1 && column.texts * 20 >= cells;
    const bool many_words = surveys[k].words.size() > 3 && column.texts * 10 >= cells;
    if (cells == 0) continue;
    if (column.numbers > column.texts && !few_values && !many_words) {
      column.kind = Kind::number;
      points += surveys[k].points;
      commas += surveys[k].commas;
    } else {
      const bool repeats =
          column.distinct <= kMaxCategories && column.distinct * 2 <= std::max<size_t>(cells, 6);
      column.kind = repeats ? Kind::category : Kind::text;
    }
  }
  const auto usual_mark = [](size_t with_point, size_t with_comma) {
    return with_point + with_comma == 0 ? std::nullopt
                                        : std::optional(with_comma > with_point ? ',' : '.');
  };
  for (size_t k = 0; k < columns_.size(); ++k) {
    const auto by_custom = !surveys[k].doubtful_comma  ? std::optional('.')
                           : table_.separator() == ';' ? std::optional(',')
                                                       : std::nullopt;
    for (const auto mark : {rules_.decimal, usual_mark(surveys[k].points, surveys[k].commas),
                            usual_mark(points, commas), by_custom}) {
      if (!columns_[k].decimal) columns_[k].decimal = mark;
    }
  }
}

void TableColumns::count(const std::string& cell, Column& column, Survey& survey) const {
  auto value = number_in_cell(cell, survey.commas > survey.points ? ',' : '.');
  if ((!value || survey.points + survey.commas == 0) && cell.find_first_of(".,") != cell.npos) {
    const auto with_point = number_in_cell(cell, '.'), with_comma = number_in_cell(cell, ',');
    survey.points += with_point && !with_comma ? 1 : 0;
    survey.commas += with_comma && !with_point ? 1 : 0;
    survey.doubtful_comma |= with_point && with_comma && cell.find(',') != cell.npos;
    value = with_point ? with_point : with_comma;
  }
  if (is_missing(cell)) {
    ++column.missing;
    return;
  }
  // Wide tables of numbers would fill the memory with their values.
  const bool enough = survey.distinct.size() > (column.texts > 0 ? kMaxCategories : 20);
  if (!enough) survey.distinct.insert(text(cell));
  if (!value) {
    ++column.texts;
    if (survey.words.size() <= 3) survey.words.insert(cell);
    return;
  }
  column.whole = column.whole && *value == std::floor(*value);
  column.rising = column.rising && !(*value <= survey.last);
  column.counting = column.counting && (column.numbers == 0 || *value == survey.last + 1);
  survey.last = *value;
  ++column.numbers;
}

std::optional<size_t> TableColumns::find(const std::string& name) const {
  auto found = by_name_.find(name);
  if (found == by_name_.end()) found = by_name_.find(lower_case(name));
  return found == by_name_.end() ? std::nullopt : std::optional(found->second);
}

size_t TableColumns::at(const std::string& name) const {
  if (const auto found = find(name)) return *found;
  throw FileError(file_.string(), ": there is no column '", name, "'",
                  names().size() <= 50 ? suggest(name, names()) : "");
}

bool TableColumns::is_index(size_t k) const {
  const Column& own = column(k);
  const std::string name = lower_case(names()[k]);
  if (own.kind != Kind::number) return false;
  if (name.starts_with("unnamed")) return own.whole && k < 2;
  if (name == "id" || name == "index") return own.whole;
  constexpr std::array kClocks = {"t", "time", "timestamp", "step", "seconds", "date", "row"};
  const bool clock = std::ranges::count(kClocks, name.substr(0, name.find_first_of(" _(["))) > 0;
  return own.rising &&
         (clock || name.ends_with("id") || (own.counting && k == 0 && table_.rows() > 20));
}

std::string TableColumns::origin(size_t row) const {
  return concat(file_.string(), ", line ", table_.line(row));
}

void TableColumns::refuse(size_t row, size_t k, const std::string& problem) const {
  throw FileError(origin(row), ", column '", names()[k], "': ", problem);
}

bool TableColumns::is_missing(const std::string& cell) const {
  return cell.empty() || std::ranges::count(rules_.missing_values, cell) > 0;
}

double TableColumns::number(const std::string& cell, size_t row, size_t k) const {
  if (is_missing(cell)) return NAN;
  const auto decimal = columns_[k].decimal;
  if (!decimal && cell.find(',') != cell.npos) {
    refuse(row, k,
           concat("the comma in '", cell,
                  "' may mark decimals or thousands; set 'decimal' to ',' or '.'"));
  }
  const auto value = number_in_cell(cell, decimal.value_or('.'));
  if (value && std::isfinite(static_cast<float>(*value))) return *value;
  refuse(row, k,
         concat("expected a number", value ? " that float32 holds" : "", ", found '",
                cell.substr(0, 80),
                "'; correct it, add it to 'missing_values', or list the column under 'categorical' "
                "or 'ignore'"));
}

std::string TableColumns::text(const std::string& cell) const {
  if (is_missing(cell)) return "";
  if (cell.size() <= 5 && (lower_case(cell) == "true" || lower_case(cell) == "false"))
    return lower_case(cell);
  const size_t mark = cell.find_first_not_of("-0123456789");
  const bool only_zeros = mark > 0 && mark != cell.npos &&
                          (cell[mark] == '.' || cell[mark] == ',') &&
                          cell.find_first_not_of('0', mark + 1) == cell.npos;
  if (only_zeros) return cell.substr(0, mark);
  // NumPy writes 1 as 1.000000000000000000e+00.
  const auto value = cell.find("e+") == cell.npos ? std::nullopt : parse_number(cell);
  return value && *value == std::floor(*value) && std::abs(*value) < 1e15
             ? std::to_string(std::llround(*value))
             : cell;
}

std::vector<double> TableColumns::numbers(size_t k) const {
  std::vector<double> all;
  std::vector<std::string> row;
  for (size_t r = 0; r < table_.rows(); ++r) {
    table_.read(r, row);
    all.push_back(number(row[k], r, k));
  }
  return all;
}

std::vector<std::string> TableColumns::texts(size_t k) const {
  std::vector<std::string> all, row;
  for (size_t r = 0; r < table_.rows(); ++r) {
    table_.read(r, row);
    all.push_back(text(row[k]));
  }
  return all;
}

}  // namespace snn
