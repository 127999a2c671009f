#include "data/table_rows.h"

#include <torch/types.h>

#include <charconv>

#include "data/stored_arrays.h"
#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;
using ColumnKind = TableColumns::Kind;

Bytes as_table_text(const fs::path& file) {
  constexpr int64_t kMaxValues = int64_t{1} << 26;
  const auto arrays = arrays_in(file, true);
  if (arrays.size() != 1 || arrays[0].shape.size() > 1 || !arrays[0].row ||
      arrays[0].size * arrays[0].shape.numel() > kMaxValues) {
    throw FileError(file.string(), ": expected one array [rows] or [rows, columns] of at most ",
                    kMaxValues, " numbers; save a larger one as CSV");
  }
  const Tensor values = arrays[0].whole().to(at::kDouble).contiguous();
  const int64_t width = arrays[0].shape.numel();
  std::string text;
  std::array<char, 32> digits{};
  for (int64_t k = 0; k < values.numel(); ++k) {
    const double value = values.const_data_ptr<double>()[k];
    text.append(digits.data(),
                std::to_chars(digits.begin(), digits.end(), std::isnan(value) ? NAN : value).ptr);
    text += (k + 1) % width == 0 ? '\n' : ';';
  }
  return Bytes(std::move(text));
}

}  // namespace

bool has_table_extension(const fs::path& file) {
  return has_extension(file, {".csv", ".tsv", ".tab", ".data", ".txt"});
}

std::vector<std::pair<fs::path, Portion>> tables_at(const fs::path& path) {
  if (!fs::is_directory(path)) return {{path, Portion::open}};
  std::vector<std::pair<fs::path, Portion>> all, named;
  std::vector<std::string> strays;
  const auto files = list_folder(path);
  const bool only_text = std::ranges::none_of(
      files, [](auto& file) { return has_table_extension(file) && extension_of(file) != ".txt"; });
  for (const fs::path& file : files) {
    const Portion portion = portion_of_name(file);
    if (!has_table_extension(file) || (extension_of(file) == ".txt" && !only_text) ||
        is_notes(file))
      continue;
    all.emplace_back(file, portion);
    if (portion != Portion::open) named.push_back(all.back());
  }
  if (all.empty())
    throw FileError(path.string(), ": there is no table here; expected a file such as train.csv");
  if (!named.empty()) all = named;
  for (const fs::path& file : files) {
    if (std::ranges::none_of(all, [&](auto& table) { return table.first == file; }))
      strays.push_back(file.filename());
  }
  warn_of_strays(path, "a table of the data", strays);
  std::ranges::stable_sort(all, {}, [](auto& table) { return table.second; });
  return all;
}

TableColumns open_table(const fs::path& file, const TableRules& rules) {
  if (has_array_extension(file))
    return {as_table_text(file), file, {.dialect = {';', false}, .decimal = '.'}};
  return {hold_file(file), file, rules};
}

std::string usual_target(const TableColumns& table, bool or_last) {
  const auto& names = table.names();
  const bool coordinates = table.find("x") && table.find("y") && lower_case(names.back()) != "y";
  for (const char* best : {"label", "target", "class"}) {
    if (const auto found = table.find(best)) return names[*found];
  }
  for (const std::string& name : names) {
    if (is_target_name(name) && !(coordinates && lower_case(name) == "y")) return name;
  }
  std::vector<size_t> useful, categorical;
  for (size_t k = 0; k < names.size(); ++k) {
    if (lower_case(names[k]) == "split" || table.is_index(k) ||
        table.column(k).kind == ColumnKind::empty || table.column(k).kind == ColumnKind::text)
      continue;
    useful.push_back(k);
    if (table.column(k).kind == ColumnKind::category) categorical.push_back(k);
  }
  if (useful.size() < 2) return "";
  if (categorical.size() == 1 && categorical[0] == useful.back()) return names[useful.back()];
  return or_last ? names[useful.back()] : "";
}

void TableRows::add(TableColumns table, Portion portion) {
  starts_.push_back(size() + static_cast<int64_t>(table.cells().rows()));
  tables_.push_back(std::move(table));
  portions_.push_back(portion);
}

// The table, and the row within it.
std::pair<size_t, size_t> TableRows::locate(int64_t row) const {
  const size_t table = std::ranges::upper_bound(starts_, row) - starts_.begin() - 1;
  return {table, row - starts_[table]};
}

std::string TableRows::origin(int64_t row) const {
  return table_of(row).origin(locate(row).second);
}

std::vector<std::string> TableRows::texts(const std::string& name) const {
  std::vector<std::string> all;
  for (const auto& table : tables_)
    std::ranges::move(table.texts(table.at(name)), std::back_inserter(all));
  return all;
}

std::vector<double> TableRows::numbers(const std::string& name) const {
  std::vector<double> all;
  for (const auto& table : tables_)
    std::ranges::copy(table.numbers(table.at(name)), std::back_inserter(all));
  return all;
}

void TableRows::add_input(Input input) {
  for (const auto& table : tables_) input.columns.push_back(table.at(input.name));
  inputs_.push_back(std::move(input));
}

void TableRows::choose_inputs(const std::vector<std::string>& excluded,
                              const GivenNames& categorical) {
  const TableColumns& table = first();
  std::set<size_t> left_out, categories;
  for (const std::string& name : excluded) left_out.insert(table.at(name));
  for (const std::string& name : categorical) categories.insert(table.at(name));
  std::vector<std::string> useless;
  for (size_t k = 0; k < table.names().size(); ++k) {
    const std::string& name = table.names()[k];
    const ColumnKind kind = categories.contains(k) ? ColumnKind::category : table.column(k).kind;
    // pandas and R put the numbers of the rows under an empty name.
    if (left_out.contains(k) || (lower_case(name).starts_with("unnamed") && table.is_index(k)))
      continue;
    if (kind == ColumnKind::empty || kind == ColumnKind::text) {
      useless.push_back(name);
    } else {
      add_input({name, kind == ColumnKind::category});
    }
  }
  if (!useless.empty()) {
    warn_once(concat(table.file().string(),
                     ": skipped the columns that hold neither numbers nor a few categories: ",
                     some_of(useless), "; list them under 'ignore' or 'categorical'"));
  }
  if (inputs_.empty())
    throw FileError(table.file().string(),
                    ": no column is left as an input; check the 'separator' and the 'target'");
}

void TableRows::fit_inputs(const std::vector<bool>& training) {
  constexpr size_t kMaxCodes = 1 << 16;
  const bool none = std::ranges::count(training, true) == 0;
  std::vector<double> counts(inputs_.size());
  std::vector<std::string> cells;
  for (int64_t row = 0; row < size(); ++row) {
    if (!training[row] && !none) continue;
    const auto [t, r] = locate(row);
    tables_[t].cells().read(r, cells);
    for (size_t k = 0; k < inputs_.size(); ++k) {
      Input& input = inputs_[k];
      const std::string& cell = cells[input.columns[t]];
      if (tables_[t].is_missing(cell)) continue;
      if (!input.categorical) {
        input.mean += (tables_[t].number(cell, r, input.columns[t]) - input.mean) / ++counts[k];
      } else if (input.categories.emplace(tables_[t].text(cell), 0).second &&
                 input.categories.size() > kMaxCodes) {
        tables_[t].refuse(
            r, input.columns[t],
            concat("past the limit of ", kMaxCodes, " categories; list it under 'ignore'"));
      }
    }
  }
  for (Input& input : inputs_) {
    for (int64_t code = 0; auto& category : input.categories) category.second = code++;
  }
}

Description TableRows::inputs() const {
  Description all = Description::array();
  for (const Input& input : inputs_) {
    std::vector<std::string> categories(input.categories.size());
    for (const auto& [name, code] : input.categories) categories[code] = name;
    all.push_back({{"name", input.name}});
    all.back()[input.categorical ? "categories" : "mean"] =
        input.categorical ? Description(categories) : Description(input.mean);
  }
  return all;
}

void TableRows::set_inputs(const Description& saved) {
  struct InputOptions : Options<InputOptions> {
    Option<GivenName> name{this, "name", required, ""};
    Option<double> mean{this, "mean", 0, ""};
    Optional<GivenNames> categories{this, "categories", unset, ""};
  };
  if (!saved.is_array() || saved.empty())
    throw OptionError({"inputs"}, "expected a list of columns");
  for (const Description& one : saved) {
    const auto column = within("inputs", [&] { return InputOptions::from(one); });
    Input input{column.name(), column.categories().has_value(), {}, column.mean()};
    for (const std::string& name : column.categories().value_or(GivenNames()))
      input.categories.emplace(name, input.categories.size());
    add_input(std::move(input));
  }
}

std::vector<bool> TableRows::incomplete(bool refused) const {
  std::vector<bool> marks(size());
  std::vector<std::string> cells;
  for (size_t t = 0; t < tables_.size(); ++t) {
    const TableColumns& table = tables_[t];
    const auto is_sound = [&](const Input& input) {
      const auto& column = table.column(input.columns[t]);
      return column.missing == 0 && (input.categorical || column.texts == 0);
    };
    if (std::ranges::all_of(inputs_, is_sound)) continue;
    for (size_t r = 0; r < table.cells().rows(); ++r) {
      table.cells().read(r, cells);
      for (const Input& input : inputs_) {
        const size_t k = input.columns[t];
        if (!(input.categorical ? table.is_missing(cells[k])
                                : std::isnan(table.number(cells[k], r, k))))
          continue;
        marks[starts_[t] + r] = true;
        if (!refused) continue;
        table.refuse(
            r, k,
            concat(cells[k].empty() ? "the cell is empty" : concat("the value is '", cells[k], "'"),
                   "; fill it in, or set 'missing' to drop or mean"));
      }
    }
  }
  return marks;
}

int64_t TableRows::width() const {
  int64_t sum = 0;
  for (const Input& input : inputs_) sum += input.categorical ? std::ssize(input.categories) : 1;
  return sum;
}

Tensor TableRows::parse(int64_t first, int64_t count) const {
  Tensor all = at::zeros({count, width()}, at::kFloat);
  float* out = all.data_ptr<float>();
  std::vector<std::string> cells;
  for (int64_t row = first; row < first + count; ++row) {
    const auto [t, r] = locate(row);
    const TableColumns& table = tables_[t];
    table.cells().read(r, cells);
    for (const Input& input : inputs_) {
      const std::string& cell = cells[input.columns[t]];
      if (!input.categorical) {
        const double value = table.number(cell, r, input.columns[t]);
        *out++ = static_cast<float>(std::isnan(value) ? input.mean : value);
        continue;
      }
      if (const auto code = input.categories.find(table.text(cell));
          code != input.categories.end()) {
        out[code->second] = 1;
      } else if (!table.is_missing(cell)) {
        warn_once(
            concat(table.file().string(), ": the column '", input.name,
                   "' has categories that the training rows lack, which count as empty cells"));
      }
      out += input.categories.size();
    }
  }
  return all;
}

Tensor TableRows::encode(int64_t first, int64_t count) const {
  constexpr int64_t kMostHeld = int64_t{1} << 26;
  std::call_once(holding_, [&] {
    if (size() * width() <= kMostHeld) held_ = parse(0, size());
  });
  return held_.defined() ? held_.narrow(0, first, count) : parse(first, count);
}

}  // namespace snn
