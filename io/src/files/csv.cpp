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

}  // namespace

CsvReader::CsvReader(const Bytes& file, size_t numbers) {
  constexpr size_t kMaxTitleLines = 1000;
  if (file.size() > kMaxBytes) throw FileError("larger than the limit of ", kMaxBytes >> 30, " GB");
  text_ = decode_text(file);
  rest_ = text_.view();
  std::string_view above, numeric;  // the last line that was skipped, and the first like a row
  size_t above_line = 0, numeric_line = 0, skipped = 0;
  while (!pending_ && line_ <= kMaxTitleLines && next_line()) {
    pending_ = find_separator(numbers);
    if (pending_) break;
    above = current_;
    above_line = line_;
    if (numeric.empty() && std::ranges::count_if(current_, is_digit) * 3 > std::ssize(current_)) {
      numeric = current_;
      numeric_line = line_;
    }
    ++skipped;
  }
  if (!pending_ && skipped == 0) throw FileError("the file is empty");
  if (skipped == 0) return;
  const std::string_view names = trim(above.substr(is_comment(above) ? 1 : 0));
  const auto refuse = [&](const std::string& expected) {
    throw FileError("line ", above_line, ": expected ", expected, ", but found '",
                    above.substr(0, 200), "'");
  };
  if (pending_) {
    split(names);
  } else if (skipped > 1 || !find_lone_header(names, numbers)) {
    if (!numeric.empty()) above = numeric, above_line = numeric_line;
    refuse(concat("rows of at least ", numbers, " numbers",
                  above.find('"') == std::string_view::npos ? "" : " (\"1,234\" is ambiguous)"));
  }
  // A row that mixes numbers and text is a damaged first row, which must not pass for a title.
  if (count_numbers() > 1) refuse("only names or only numbers in the first row");
  for (const auto cell : cells_) header_.push_back(lower_case(cell));
  split(current_);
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

bool CsvReader::next_line() {
  while (!rest_.empty()) {
    ++line_;
    current_ = rest_.substr(0, rest_.find('\n'));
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
  using namespace std::string_literals;
  if (const auto value = parse_number(cell)) return value;
  std::string text = lower_case(cell);
  if (text == "true" || text == "false") return text == "true";
  if (separator_ == ' ' || text.size() > 40) return std::nullopt;
  // Thousands are marked by spaces or apostrophes, by the first of two kinds of mark, or by a mark
  // that is repeated. A lone comma is a decimal one, except that "1,234" is ambiguous unless the
  // cells are separated by semicolons.
  const size_t first = text.find_first_of(",."), last = text.find_last_of(",.");
  const std::string mark = first == last ? " " : text.substr(first, 1);
  const bool lone_comma = first != std::string::npos && first == last && text[first] == ',';
  if (separator_ != ';' && lone_comma && first + 4 == text.size()) return std::nullopt;
  for (const std::string& gap : {mark, " "s, "'"s, "\u00A0"s, "\u202F"s}) {
    for (size_t at = text.find(gap); at != std::string::npos; at = text.find(gap)) {
      text.erase(at, gap.size());
      const size_t end = std::min(text.find_first_not_of("0123456789", at), text.size());
      if (end - at != 3) return std::nullopt;
    }
  }
  std::replace(text.begin(), text.end(), ',', '.');
  return parse_number(text);
}

double CsvReader::number(size_t column) const {
  if (column >= cells_.size()) {
    throw FileError("line ", line_, ": expected at least ", column + 1, " cells, found ",
                    cells_.size());
  }
  const auto value = parse(cells_[column]);
  if (!value) {
    throw FileError("line ", line_, ", column ", column + 1,
                    ": expected an unambiguous number, found '", cells_[column], "'");
  }
  return *value;
}

}  // namespace snn
