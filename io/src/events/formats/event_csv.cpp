// Events as text, with a row for each.

#include "events/formats/event_table.h"
#include "files/csv.h"

namespace snn {
namespace {

// The names are in the row above the numbers, or above a row of units.
std::optional<NamedColumns> csv_columns(const CsvReader& csv, const EventHints& hints) {
  if (auto match = match_names(csv.header())) return match;
  auto match = match_names(csv.above_header());
  if (!match) return std::nullopt;
  const size_t time = match->index[0];
  const std::string unit = time < csv.header().size() ? csv.header()[time] : "";
  if (const auto microseconds = microseconds_in(unit)) match->unit = microseconds;
  if (!match->unit && unit != "-" && hints.time_unit.empty()) {
    throw FileError("the row under the names has '", unit.substr(0, 200), "' in column ", time + 1,
                    ", which is neither an event's time nor s, ms, us or ns; if that row holds ",
                    "units, set the option 'time_unit'");
  }
  return match;
}

class CsvDecoder : public TableDecoder {
 public:
  CsvDecoder(const Bytes& file, const EventHints& hints)
      : TableDecoder(hints), csv_(file, 4), index_(choose(csv_columns(csv_, hints))) {
    format = "CSV";
    if (!named() && csv_.header().size() >= 4 && hints.columns.empty()) {
      std::string names;
      for (const auto& name : csv_.header()) names += (names.empty() ? "" : ", ") + name;
      throw FileError("the row above the numbers must name the columns t, x, y and p, but it has '",
                      names.substr(0, 200), "'; change it, or set the option 'columns'");
    }
  }

 private:
  void read(Columns& columns) override {
    lines_.clear();
    while (lines_.size() < kChunk && csv_.next()) {
      const auto& cells = csv_.cells();
      if (csv_.unterminated() && std::ranges::max(index_) >= cells.size() - cells.back().empty()) {
        truncation = concat("in mid-event: line ", csv_.line(), " lacks some of its cells");
        break;
      }
      const size_t width = std::min(
          cells.size(), named() ? std::max(csv_.header().size(), csv_.above_header().size()) : 4);
      if (std::any_of(&cells[0] + width, &cells[0] + cells.size(),
                      [](auto cell) { return !cell.empty(); })) {
        throw FileError("line ", csv_.line(), ": expected ", width, " cells, found ", cells.size());
      }
      for (size_t i = 0; i < 4; ++i) columns[i].push_back(csv_.number(index_[i]));
      lines_.push_back(csv_.line());
    }
  }
  std::string place(size_t row) const override { return concat("line ", lines_[row]); }

  CsvReader csv_;
  std::array<size_t, 4> index_;
  std::vector<size_t> lines_;
};

}  // namespace

bool is_event_csv(const Bytes& file, bool titled) {
  try {
    CsvReader csv(file.slice(0, std::min(file.size(), CsvReader::kMaxLine)), 4);
    if (match_names(csv.header()) || match_names(csv.above_header())) return true;
    const auto filled = [](std::string_view cell) { return !cell.empty(); };
    return csv.next() && (titled || csv.line() == 1) &&
           std::ranges::count_if(csv.cells(), filled) == 4;
  } catch (const FileError&) {
    return false;
  }
}

std::unique_ptr<EventDecoder> open_event_csv(const Bytes& file, const EventHints& hints) {
  return std::make_unique<CsvDecoder>(file, hints);
}

}  // namespace snn
