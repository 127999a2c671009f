#include "files/csv.h"

#include <algorithm>
#include <array>
#include <utility>

#include "files/text.h"
#include "snn/core/error.h"

namespace snn {
namespace {

bool is_digit(char c) { return c >= '0' && c <= '9'; }

// A row whose first cell is a spreadsheet's error also starts with '#'.
bool is_comment(std::string_view line) {
  constexpr std::array kErrors = {"#N/A",  "#DIV/0!", "#VALUE!", "#REF!",
                                  "#NUM!", "#NAME?",  "#NULL!"};
  return line.starts_with('#') &&
         std::ranges::none_of(kErrors, [&](const char* error) { return line.starts_with(error); });
}

bool is_utf16(const Bytes& file) {
  const std::string_view start = file.view().substr(0, 2);
  return start == "\xFE\xFF" || start == "\xFF\xFE" || start.find('\0') != std::string_view::npos;
}

// The first line, and those that a quoted cell continues on. A stray quotation mark joins none.
std::string_view first_row(std::string_view text) {
  const auto is_open = [](std::string_view row) { return std::ranges::count(row, '"') % 2 == 1; };
  const std::string_view line = text.substr(0, text.find('\n'));
  if (line.find('"') == std::string_view::npos || !is_open(line)) return line;
  const size_t opening = line.rfind('"');
  const size_t closing = text.substr(0, CsvReader::kMaxLine).find('"', line.size());
  const bool starts_cell = opening == 0 || line.substr(opening - 1, 1).find_first_of(";\t|,") == 0;
  if (!starts_cell || closing == std::string_view::npos) return line;
  const std::string_view row = text.substr(0, text.find('\n', closing));
  return is_open(row) ? line : row;
}

// A header may be written as a comment.
std::string_view uncommented(std::string_view line) {
  return trim(line.substr(is_comment(line) ? 1 : 0));
}

}  // namespace

CsvReader::CsvReader(const Bytes& file, size_t numbers) : file_(file) {
  constexpr size_t kMaxTitleLines = 1000;
  if (file.size() > kMaxBytes) throw FileError("larger than the limit of 4 GB for a table as text");
  if (is_utf16(file)) {
    if (file.size() > kMaxUtf16Bytes) {
      throw FileError("larger than the limit of 1 GB for a table in UTF-16; save it as UTF-8");
    }
    file_ = decode_text(file);
  }
  // The last two lines that were skipped, and the first that was like a row.
  std::string earlier, above, numeric;
  size_t above_line = 0, numeric_line = 0, skipped = 0;
  while (!pending_ && line_ <= kMaxTitleLines && next_line()) {
    pending_ = find_separator(numbers);
    if (pending_) break;
    earlier = std::exchange(above, current_);
    above_line = line_;
    if (numeric.empty() && std::ranges::count_if(current_, is_digit) * 3 > std::ssize(current_)) {
      numeric = current_;
      numeric_line = line_;
    }
    ++skipped;
  }
  if (!pending_ && skipped == 0) throw FileError("the file is empty");
  if (skipped == 0) return;
  const auto refuse = [&](const std::string& expected) {
    throw FileError("line ", above_line, ": expected ", expected, ", but found '",
                    above.substr(0, 200), "'");
  };
  if (!pending_ && (skipped > 1 || !find_lone_header(uncommented(above), numbers))) {
    if (!numeric.empty()) above = numeric, above_line = numeric_line;
    refuse(concat("rows of at least ", numbers, " numbers",
                  above.find('"') == std::string_view::npos ? "" : " (\"1,234\" is ambiguous)"));
  }
  // A comment between the header and the first row is no header.
  if (is_comment(above) && (names_in(above).size() < numbers || count_numbers() > 1)) {
    above = std::exchange(earlier, "");
  }
  above_header_ = names_in(earlier);
  header_ = names_in(above);
  // A row that mixes numbers and text is a damaged first row, which must not pass for a title.
  if (count_numbers() > 1 && !is_comment(above)) {
    for (size_t column = 0; column < cells_.size(); ++column) {
      if (!parse(cells_[column])) refuse_cell(above_line, column);
    }
    refuse(concat("names or at least ", numbers, " numbers in the first row"));
  }
  if (count_numbers() > 1) header_.clear();
  if (pending_) split(current_);
}

std::vector<std::string> CsvReader::names_in(std::string_view line) {
  split(uncommented(line));
  std::vector<std::string> names;
  for (const auto cell : cells_) names.push_back(lower_case(cell));
  return names;
}

size_t CsvReader::count_numbers() const {
  return std::count_if(cells_.begin(), cells_.end(), [&](auto cell) { return parse(cell); });
}

bool CsvReader::find_lone_header(std::string_view line, size_t columns) {
  for (const char separator : kSeparators) {
    separator_ = separator;
    split(line);
    if (cells_.size() >= columns) return count_numbers() == 0;
  }
  return false;
}

bool CsvReader::find_separator(size_t numbers) {
  for (const char separator : kSeparators) {
    separator_ = separator;
    split(current_);
    if (count_numbers() >= numbers && !is_comment(current_)) return true;
  }
  return false;
}

// Decoding may copy, so it takes a limited number of whole lines at a time.
bool CsvReader::next_block() {
  constexpr size_t kBlock = 16 * kMaxLine;
  std::string_view lines = file_.view().substr(0, kBlock);
  if (lines.empty()) return false;
  if (lines.size() < file_.size()) {
    const size_t end = lines.rfind(lines.find('\n') != std::string_view::npos ? '\n' : '\r');
    if (end != std::string_view::npos) lines = lines.substr(0, end + 1);
  }
  block_ = decode_text(file_.slice(0, lines.size()));
  file_ = file_.slice(lines.size(), file_.size() - lines.size());
  rest_ = block_.view();
  return true;
}

bool CsvReader::next_line() {
  while (!rest_.empty() || next_block()) {
    current_ = first_row(rest_);
    line_ += 1 + std::ranges::count(current_, '\n');
    if (current_.size() > kMaxLine) {
      throw FileError("line ", line_, ": longer than the limit of ", kMaxLine, " bytes");
    }
    rest_.remove_prefix(std::min(current_.size() + 1, rest_.size()));
    if (current_.find_first_not_of(",;|\t\" ") != std::string_view::npos) return true;
  }
  return false;
}

bool CsvReader::next() {
  if (std::exchange(pending_, false)) return true;
  do {
    if (!next_line()) return false;
  } while (is_comment(current_));
  split(current_);
  return true;
}

void CsvReader::split(std::string_view line) {
  cells_.clear();
  bool quoted = false;
  for (size_t start = 0, i = 0; i <= line.size(); ++i) {
    if (i < line.size() && line[i] == '"') quoted = !quoted;
    if (i < line.size() && (quoted || line[i] != separator_)) continue;
    auto cell = trim(line.substr(start, i - start));
    if (cell.size() >= 2 && cell.front() == '"' && cell.back() == '"') {
      cell = trim(cell.substr(1, cell.size() - 2));
    }
    if (separator_ != ' ' || !cell.empty()) cells_.push_back(cell);
    start = i + 1;
  }
}

std::optional<double> CsvReader::parse(std::string_view cell) const {
  if (const auto value = parse_number(cell)) return value;
  const std::string text = lower_case(cell);
  if (text == "true" || text == "false") return text == "true";
  if (separator_ == ' ' || text.size() > 40) return std::nullopt;
  // Thousands are marked by spaces or apostrophes, by the first of two kinds of mark, or by a mark
  // that is repeated. A lone comma is a decimal one, except that "1,234" is ambiguous unless the
  // cells are separated by semicolons.
  const size_t first = text.find_first_of(",."), last = text.find_last_of(",.");
  const bool lone_comma = first != std::string::npos && first == last && text[first] == ',';
  if (separator_ != ';' && lone_comma && first + 4 == text.size()) return std::nullopt;
  return parse_grouped(text, lone_comma || (first != last && text[first] == '.') ? ',' : '.');
}

double CsvReader::number(size_t column) const {
  if (column >= cells_.size()) {
    throw FileError("line ", line_, ": expected at least ", column + 1, " cells, found ",
                    cells_.size());
  }
  const auto value = parse(cells_[column]);
  if (!value) refuse_cell(line_, column);
  return *value;
}

void CsvReader::refuse_cell(size_t line, size_t column) const {
  const std::string_view cell = cells_[column];
  throw FileError("line ", line, ", column ", column + 1,
                  cell.empty() ? ": the cell is empty; expected a number"
                               : concat(": expected an unambiguous number, found '", cell, "'"));
}

}  // namespace snn
