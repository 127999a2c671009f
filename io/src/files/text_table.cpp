#include "files/text_table.h"

#include <algorithm>
#include <array>
#include <map>
#include <set>
#include <utility>

#include "files/text.h"
#include "snn/core/error.h"

namespace snn {
namespace {

using Cells = std::vector<std::string>;

bool is_any_number(const std::string& cell) {
  return number_in_cell(cell, '.') || number_in_cell(cell, ',');
}

size_t filled(const Cells& cells) { return cells.size() - std::ranges::count(cells, ""); }

// A row whose first cell is a spreadsheet's error, or a colour, also starts with '#'.
bool starts_as_comment(const Cells& cells) {
  const std::string& first = cells[0];
  return first.starts_with('#') &&
         (first.size() == 1 || first[1] == ' ' || first[1] == '#' || cells.size() == 1) &&
         first != "#N/A" && !first.ends_with('!');
}

// The commonest number of cells, and how many records have it.
template <class Records>
std::pair<size_t, size_t> usual_width(const Records& records) {
  std::map<size_t, size_t, std::greater<>> counts;
  for (const auto& record : records)
    counts[record.cells.size()] += starts_as_comment(record.cells) ? 0 : 1;
  if (counts.empty()) return {0, 0};
  return *std::ranges::max_element(counts, {}, [](const auto& count) { return count.second; });
}

// pandas names columns 0, 1, 2 and so on, if they have no other names.
bool counts_columns(const Cells& cells) {
  const size_t first = cells[0].empty() ? 1 : 0;
  size_t k = first;
  while (k < cells.size() && cells[k] == std::to_string(k - first)) ++k;
  return k - first >= 2 &&
         std::none_of(cells.begin() + static_cast<ptrdiff_t>(k), cells.end(), is_any_number);
}

// Whether a row names the columns of the rows below it.
bool is_header(const Cells& cells, const std::vector<const Cells*>& below) {
  size_t numeric = 0, named = 0, recurring = 0;
  for (size_t k = 0; k < cells.size(); ++k) {
    size_t numbers = 0, texts = 0, same = 0;
    for (const Cells* row : below) {
      const std::string& cell = (*row)[k];
      ++(is_any_number(cell) ? numbers : texts);
      same += cell == cells[k] ? 1 : 0;
    }
    const bool is_text = !is_any_number(cells[k]) && !cells[k].empty();
    if (is_target_name(cells[k]) && cells[k].size() > 1 && same * 20 <= below.size()) return true;
    numeric += numbers > texts ? 1 : 0;
    named += numbers > texts && is_text && cells[k] != "?" && cells[k] != "NA" &&
                     lower_case(cells[k]) != "nan"
                 ? 1
                 : 0;
    recurring += same * 50 > below.size() ? 1 : 0;
  }
  if (counts_columns(cells) && recurring < cells.size()) return true;
  if (numeric > 0)
    return named * 2 >= numeric || (named > 0 && recurring == 0 && is_target_name(cells.back()));
  return recurring == 0 && std::ranges::none_of(cells, is_any_number);
}

// Takes the cell that opens with a quotation mark at `at`, in which two of them stand for one.
void take_quoted(std::string_view text, size_t& at, size_t& line, std::string& cell) {
  const size_t first_line = line;
  for (++at;; ++at) {
    if (at == text.size() || cell.size() > TextTable::kMaxRowBytes) {
      throw FileError("line ", first_line, ": a quotation mark opens a cell, and none closes it");
    }
    if (text[at] == '"' && text.substr(++at, 1) != "\"") return;
    if (text.substr(at, 2) == "\r\n") continue;
    const bool breaks = text[at] == '\n' || text[at] == '\r';
    line += breaks ? 1 : 0;
    cell += breaks ? '\n' : text[at];
  }
}

void tidy(std::string& cell) {
  const auto is_plain = [](char c) { return static_cast<signed char>(c) > ' '; };
  if (std::ranges::all_of(cell, is_plain)) return;
  cell = std::string(trim(to_utf8(cell)));
  constexpr std::string_view kNoBreakSpace = "\u00A0";
  for (size_t at = 0; (at = cell.find(kNoBreakSpace, at)) != cell.npos;) cell.replace(at, 2, " ");
}

}  // namespace

TextTable::TextTable(const Bytes& file, const Dialect& dialect) : text_(file) {
  const std::string_view start = file.view().substr(0, 4096);
  if (start.starts_with("PK\3\4") || start.starts_with("\xD0\xCF\x11\xE0") ||
      start.starts_with("\x1F\x8B")) {
    throw FileError("this is a workbook or an archive, not text; save or unpack it as CSV");
  }
  if (start.starts_with("\xFF\xFE") || start.starts_with("\xFE\xFF") ||
      start.find('\0') != start.npos) {
    if (file.size() > kMaxUtf16Bytes) {
      throw FileError("larger than the limit of 1 GB for a table in UTF-16; save it as UTF-8");
    }
    text_ = decode_text(file);
  }
  while (text_.view().starts_with("\xEF\xBB\xBF")) text_ = text_.slice(3, text_.size() - 3);
  if (text_.view().ends_with('\x1A')) text_ = text_.slice(0, text_.size() - 1);

  Place from{0, 1};
  std::optional<char> separator = dialect.separator;
  if (const auto text = text_.view(); text.starts_with("sep=") && text.find_first_of("\r\n") == 5) {
    separator = separator.value_or(text[4]);  // Excel's hint
    from.offset = 5;
  }
  separator_ = separator ? *separator : find_separator(from);
  const auto records = first_records(from, separator_);
  if (records.empty()) throw FileError("the file is empty");
  list_rows(find_header(records, dialect.header));
}

// Reads the next record that is not empty, and moves `at` past it.
bool TextTable::next(Place& at, char separator, Record& record) const {
  const std::string_view text = text_.view();
  const auto ends_line = [&](size_t k) {
    return k == text.size() || text[k] == '\n' || text[k] == '\r';
  };
  const auto is_blank = [&](char c) { return c == ' ' || (c == '\t' && separator != '\t'); };
  const auto separates = [&](char c) { return c == separator || (separator == ' ' && c == '\t'); };
  for (size_t& k = at.offset; k < text.size();) {
    record.place = at;
    size_t count = 0;
    for (bool more = true; more; ++count) {
      if (count == kMaxColumns || k - record.place.offset > kMaxRowBytes) {
        throw FileError("line ", at.line, ": past the limit of ", kMaxColumns,
                        " cells or 16 MB in a row");
      }
      if (count == record.cells.size()) record.cells.emplace_back();
      std::string& cell = record.cells[count];
      cell.clear();
      while (!ends_line(k) && is_blank(text[k])) ++k;
      if (!ends_line(k) && text[k] == '"') take_quoted(text, k, at.line, cell);
      const size_t first = k;
      while (!ends_line(k) && !separates(text[k]) && k - first <= kMaxRowBytes) ++k;
      cell += text.substr(first, k - first);
      tidy(cell);
      while (separator == ' ' && !ends_line(k) && is_blank(text[k])) ++k;
      more = !ends_line(k);
      if (more && separator != ' ') ++k;
    }
    record.cells.resize(count);
    k = std::min(text.size(), k + (text.substr(k, 2) == "\r\n" ? 2 : 1));
    ++at.line;
    if (filled(record.cells) > 0) return true;
  }
  return false;
}

std::vector<TextTable::Record> TextTable::first_records(Place from, char separator) const {
  constexpr size_t kRecords = 200, kCells = 1 << 18;
  std::vector<Record> records;
  size_t cells = 0;
  for (Record record;
       records.size() < kRecords && cells < kCells && next(from, separator, record);) {
    cells += record.cells.size();
    records.push_back(record);
  }
  return records;
}

// The one that gives the most rows the same number of cells. The comma comes after the others
// because it may be a decimal one. Spaces also part words, so they must give numbers.
char TextTable::find_separator(Place from) const {
  char best = ';';
  double best_share = 0.5;
  std::optional<FileError> failure;
  for (const char separator : {';', '\t', '|', ',', ' '}) {
    std::vector<Record> records;
    try {
      records = first_records(from, separator);
    } catch (const FileError& error) {
      failure = error;
    }
    const auto [width, count] = usual_width(records);
    if (width < 2) continue;
    const Cells &first = records[0].cells, &last = records.back().cells;
    const size_t numbers = std::ranges::count_if(last, is_any_number);
    if (separator == ' ' && (numbers * 2 < last.size() || best_share > 0.5)) continue;
    // One column of decimal commas, under a name.
    const bool digits = last.size() == 2 &&
                        (last[0] + last[1]).find_first_not_of("-0123456789") == std::string::npos;
    if (separator == ',' && first.size() == 1 && digits && records.size() > 1 &&
        is_any_number(records[1].cells[0]))
      continue;
    const double share = static_cast<double>(count) / static_cast<double>(records.size());
    if (share > best_share + (best_share > 0.5 ? 0.1 : 0) || (share == 0.5 && best_share == 0.5)) {
      best = separator;
      best_share = std::max(share, 0.51);
    }
  }
  if (best_share == 0.5 && failure) throw FileError(*failure);
  return best;
}

// Sets the names, and returns where the rows begin.
TextTable::Place TextTable::find_header(const std::vector<Record>& records,
                                        std::optional<bool> stated) {
  const size_t width = usual_width(records).first;
  std::vector<const Cells*> rows;
  size_t top = records.size();  // the first record that is as wide as the table, and no title
  for (size_t k = 0; k < records.size(); ++k) {
    const Cells& cells = records[k].cells;
    if (cells.size() != width || (starts_as_comment(cells) && width == 1)) continue;
    const bool sparse = filled(cells) == 1 ? width > 1 : filled(cells) == 2 && width > 4;
    const bool title = sparse && !cells[0].empty() && !is_any_number(cells[0]);
    if (rows.empty() && (title || (starts_as_comment(cells) && filled(cells) < width))) continue;
    if (rows.empty()) top = k;
    rows.push_back(&cells);
  }
  if (rows.empty()) throw FileError("expected rows of cells, but found only titles and comments");
  const auto uncommented = [](Cells cells) {
    if (cells[0].starts_with("# ")) cells[0] = std::string(trim(cells[0].substr(1)));
    return cells;
  };
  const Cells first = uncommented(*rows[0]);
  const bool named = stated != false && is_header(first, {rows.begin() + 1, rows.end()});
  if (!named && top > 0 && stated != false) {
    // R leaves out the name of its first column, NumPy comments its header, and rows may end in a
    // separator.
    Cells above = uncommented(records[top - 1].cells);
    if (separator_ == ' ' && above[0] == "#") above.erase(above.begin());
    if (above.size() + 1 == width && width > 2)
      above.insert(first.back().empty() ? above.end() : above.begin(), "");
    if (above.size() == width + 1 && above.back().empty()) above.pop_back();
    if (above.size() == width && filled(above) * 2 > width &&
        std::ranges::none_of(above, is_any_number)) {
      names_ = above;
      has_header_ = true;
      return records[top].place;
    }
    const Record& skipped = records[top - 1];
    if (filled(skipped.cells) > 1 && !starts_as_comment(skipped.cells)) {
      throw FileError("line ", skipped.place.line, ": has ", skipped.cells.size(),
                      " cells, but the rows below have ", width,
                      "; give each row a cell for each column");
    }
  }
  has_header_ = stated.value_or(named);
  names_ = has_header_ ? first : Cells(width);
  return records[top].place;
}

void TextTable::list_rows(Place from) {
  const size_t width = names_.size();
  std::vector<bool> used(width);
  const bool in_words =
      !std::ranges::all_of(names_, is_any_number);  // else a row may equal the header
  bool at_top = true;
  for (Record record; next(from, separator_, record);) {
    Cells& cells = record.cells;
    while (cells.size() > width && cells.back().empty()) cells.pop_back();
    const bool repeats = has_header_ && (in_words || std::exchange(at_top, false)) &&
                         cells.size() == width &&
                         std::equal(cells.begin() + 1, cells.end(), names_.begin() + 1) &&
                         (cells[0] == names_[0] || cells[0] == "# " + names_[0]);
    if (repeats || (starts_as_comment(cells) && (filled(cells) < width || width == 1))) continue;
    const bool complete =
        cells.size() >= width
            ? cells.size() == width
            : std::all_of(names_.begin() + std::ssize(cells), names_.end(),
                          [&](auto& name) { return has_header_ && name.empty(); });
    if (!complete) {
      throw FileError("line ", record.place.line, ": has ", cells.size(),
                      cells.size() == 1 ? " cell" : " cells", ", but the table has ", width,
                      " columns; give each row a cell for each column, and quote cells that hold "
                      "the separator");
    }
    for (size_t k = 0; k < cells.size(); ++k) used[k] = used[k] || !cells[k].empty();
    rows_.push_back(record.place);
  }
  const Cells given = std::exchange(names_, {});
  std::set<std::string> taken;
  for (size_t k = 0; k < width; ++k) {
    if (!used[k] && given[k].empty()) continue;
    kept_.push_back(k);
    std::string name = !has_header_       ? std::to_string(kept_.size())
                       : given[k].empty() ? concat("unnamed ", k + 1)
                                          : given[k];
    while (!taken.insert(name).second) name += concat(" (", k + 1, ")");
    names_.push_back(std::move(name));
  }
}

void TextTable::read(size_t row, std::vector<std::string>& cells) const {
  Record record{rows_.at(row), std::move(cells)};
  Place at = record.place;
  next(at, separator_, record);
  cells = std::move(record.cells);
  if (!kept_.empty()) cells.resize(std::max(cells.size(), kept_.back() + 1));
  for (size_t k = 0; k < kept_.size(); ++k) {
    if (kept_[k] != k) cells[k] = std::move(cells[kept_[k]]);
  }
  cells.resize(kept_.size());
}

std::optional<double> number_in_cell(std::string_view cell, char decimal) {
  if (decimal == '.' || cell.find('.') == cell.npos) {
    if (const auto plain = parse_number(cell)) return plain;
  }
  if (cell.size() == 4 && lower_case(cell) == "true") return 1;
  if (cell.size() == 5 && lower_case(cell) == "false") return 0;
  double factor = 1;
  const auto take = [&](std::string_view mark, bool in_front) {
    if (!(in_front ? cell.starts_with(mark) : cell.ends_with(mark))) return false;
    cell = trim(in_front ? cell.substr(mark.size()) : cell.substr(0, cell.size() - mark.size()));
    return true;
  };
  const bool brackets = cell.ends_with(')') && take("(", true) && take(")", false);
  if (brackets || take("\u2212", true) || take("-", true) || take("-", false)) factor = -1;
  if (take("%", false)) factor /= 100;
  for (const std::string_view sign : {"$", "\u20AC", "\u00A3", "\u00A5"}) {
    if (take(sign, true) || take(sign, false)) break;
  }
  if (factor < 0 && cell.starts_with('-')) return std::nullopt;
  const auto value = parse_grouped(cell, decimal);
  return value ? std::optional(*value * factor) : std::nullopt;
}

bool is_target_name(std::string_view name) {
  constexpr std::array kNames = {"label",     "labels",     "target",   "class",
                                 "y",         "category",   "outcome",  "species",
                                 "diagnosis", "class_name", "classname"};
  return std::ranges::count(kNames, lower_case(name)) > 0;
}

}  // namespace snn
