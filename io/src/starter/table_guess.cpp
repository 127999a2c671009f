// What a table is for: a sample in each row or a series, and which column is to be predicted.

#include <set>

#include "data/array_roles.h"
#include "data/table_rows.h"
#include "files/text.h"
#include "starter/format_guess.h"

namespace snn {
namespace {

using TableKind = TableColumns::Kind;

// The correlation of each value with the next.
double persistence(const std::vector<double>& values) {
  double mean = 0, count = 0, product = 0, square = 0;
  for (const double x : values) mean += std::isnan(x) ? 0 : (x - mean) / ++count;
  for (size_t k = 1; k < values.size(); ++k) {
    const double term = (values[k] - mean) * (values[k - 1] - mean);
    if (std::isnan(term)) continue;
    product += term;
    square += (values[k] - mean) * (values[k] - mean);
  }
  return square > 0 ? product / square : 1;
}

bool is_clock(const TableColumns& table, size_t k) {
  static const std::set<std::string> kClocks = {"t",  "time", "date",  "datetime", "timestamp",
                                                "ds", "day",  "month", "step",     "seconds"};
  const auto words = words_of(table.names()[k]);
  const bool named =
      std::ranges::any_of(words, [](const std::string& word) { return kClocks.contains(word); });
  return named && (table.column(k).kind == TableKind::text ||
                   (table.column(k).kind == TableKind::number && table.column(k).rising));
}

bool has_few_values(const TableColumns& table, size_t k) {
  const auto& column = table.column(k);
  if (column.kind != TableKind::number) return column.kind == TableKind::category;
  return column.whole && column.distinct > 1 &&
         numbers_are_classes(table.numbers(k), table.names()[k]);
}

// "pixel12" is "pixel".
std::string stem_of(std::string name) {
  std::erase_if(name, [](char c) { return c >= '0' && c <= '9'; });
  return name;
}

// The target among the `columns` that can serve, where none has a usual name.
size_t likely_target(const TableColumns& table, const std::vector<size_t>& columns) {
  const auto& names = table.names();
  for (const size_t k : columns) {
    const auto words = words_of(names[k]);
    for (const char* word : {"label", "target", "survived", "churn"}) {
      if (std::ranges::count(words, word) > 0) return k;
    }
  }
  const size_t first = columns.front(), last = columns.back();
  if (columns.size() > 2 && table.cells().has_header()) {  // the odd one out among x1, x2, x3
    const std::string stem = stem_of(names[columns[1]]);
    const auto is_odd = [&](size_t k) { return stem_of(names[k]) != stem; };
    if (std::ranges::count_if(columns, is_odd) == 1) return *std::ranges::find_if(columns, is_odd);
  }
  if (has_few_values(table, last) || !has_few_values(table, first)) return last;
  if (table.column(last).distinct == 1) return first;
  // Categories first and an amount last are usual inputs and a target, unless all else is measured.
  const auto is_measured = [&](size_t k) {
    return table.column(k).kind == TableKind::number && !has_few_values(table, k);
  };
  if (columns.size() < 5 || !std::all_of(columns.begin() + 1, columns.end(), is_measured))
    return last;
  for (const char* word : {"price", "value", "cost", "sales", "score", "amount", "income", "salary",
                           "yield", "output"}) {
    if (std::ranges::count(words_of(names[last]), word) > 0) return last;
  }
  constexpr size_t kSignal = 20;  // so many measurements in a row are one signal
  if (columns.size() > kSignal) return first;
  throw FileError(table.file().string(),
                  ": is the first column to be predicted, or the last? Give --target '",
                  names[first], "' or --target '", names[last], "'");
}

struct AnyTableOptions : TableFileOptions<AnyTableOptions> {};

// The options that decide how the cells are read.
TableRules rules_of(const Description& format) {
  Description given = Description::object();
  for (const char* key : {"separator", "decimal", "header", "missing_values"}) {
    if (format.contains(key)) given[key] = format[key];
  }
  return AnyTableOptions::from(given).rules();
}

}  // namespace

void guess_table(const std::filesystem::path& path, FormatGuess& guess) {
  std::vector<TableColumns> tables;
  for (const auto& [file, portion] : tables_at(path))
    tables.push_back(open_table(file, rules_of(guess.format)));
  const TableColumns& table = tables[0];
  const auto& names = table.names();
  const auto given = [&](const char* key) {
    GivenNames list;
    if (guess.has(key)) within(key, [&] { decode(guess.format[key], list); });
    std::set<size_t> columns;
    for (const std::string& name : list) columns.insert(table.at(name));
    return columns;
  };
  std::set<size_t> targets = given("target"), set_apart = given("ignore");
  for (const char* key : {"group", "split"}) set_apart.merge(given(key));
  if (const auto split = table.find("split"); split && table.column(*split).numbers == 0)
    set_apart.insert(*split);
  const std::set<size_t> categorical = given("categorical");

  std::vector<size_t> columns, useless;
  bool has_clock = false;
  for (size_t k = 0; k < names.size(); ++k) {
    const TableKind kind = table.column(k).kind;
    has_clock = has_clock || is_clock(table, k);
    const bool serves = targets.contains(k) || categorical.contains(k) || names.size() == 1 ||
                        (kind != TableKind::text && kind != TableKind::empty &&
                         !table.is_index(k) && !is_clock(table, k));
    if (!set_apart.contains(k)) (serves ? columns : useless).push_back(k);
  }
  if (columns.empty())
    throw FileError(table.file().string(), ": no column has numbers or a few categories, among ",
                    some_of(names));
  if (const std::string usual = usual_target(table, false);
      targets.empty() && !usual.empty() && !set_apart.contains(table.at(usual)))
    targets = {table.at(usual)};
  const bool named = !targets.empty();

  const auto drifts = [&](size_t k, double least) {
    return table.column(k).kind == TableKind::number && !has_few_values(table, k) &&
           persistence(table.numbers(k)) > least;
  };
  if (guess.type().empty()) {
    const bool series =
        columns.size() == 1 || guess.has("window") || guess.has("horizon") ||
        (has_clock ? drifts(named ? *targets.begin() : columns.back(), 0.5)
                   : std::ranges::all_of(columns, [&](size_t k) { return drifts(k, 0.8); }));
    guess.format["type"] = series ? "Series" : "Table";
    guess.remarks["type"] =
        series      ? "the rows follow each other in time; if they do not, use --format Table"
        : has_clock ? "each row is a sample; for windows of rows in time, use --format Series"
                    : "";
  }
  const bool series = guess.type() == "Series";
  if (!named && !series) targets = {likely_target(table, columns)};
  for (const size_t k : columns) {
    if (!named && series && table.column(k).kind == TableKind::number) targets.insert(k);
  }
  const auto names_of = [&](const auto& chosen) {
    Description list = Description::array();
    for (const size_t k : chosen) list.push_back(names[k]);
    return list;
  };
  if (targets.empty())
    throw FileError(table.file().string(),
                    ": which column is to be predicted? Give --target with one of ",
                    some_of(names, 20));
  const bool sure = names.size() == 1 || is_target_name(names[*targets.begin()]);
  guess.offer("target", targets.size() == 1 ? names_of(targets)[0] : names_of(targets),
              sure ? "" : "a guess; choose another column with --target");
  std::erase_if(useless, [&](size_t k) { return targets.contains(k); });
  if (!useless.empty())
    guess.offer("ignore", names_of(useless),
                "these hold free text, or only number or time the rows");

  for (const TableColumns& one : tables) {
    for (const size_t k : columns) {
      const auto own = one.find(names[k]);
      if (!own || one.column(*own).missing == 0) continue;
      const auto cells = one.texts(*own);
      const std::string where = concat(one.origin(std::ranges::find(cells, "") - cells.begin()),
                                       ", column '", names[k], "'");
      guess.offer("missing", series ? "drop" : "mean",
                  concat("for empty cells, as in ", where,
                         series ? "; or mean, or error" : "; or drop, or error"));
    }
  }
  if (!series) return;
  const auto rows = static_cast<int64_t>(table.cells().rows());
  const bool classes = guess.format.value("task", "") != "numbers" && targets.size() == 1 &&
                       columns.size() > 1 && has_few_values(table, *targets.begin());
  guess.offer("task", classes ? "classes" : "numbers");
  guess.offer("window", std::clamp<int64_t>(rows / 10, 2, 32), "rows in a sample");
  guess.offer("horizon", classes ? 0 : 1, "rows from a window's last to its target");
  constexpr int64_t kMostWindows = 50'000;
  if (rows > 2 * kMostWindows)
    guess.offer("stride", rows / kMostWindows, "rows from one sample to the next");
}

}  // namespace snn
