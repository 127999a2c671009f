// Events in a table with a row for each: CSV, .npy and .npz.

#include <cmath>

#include "events/formats/event_decoder.h"
#include "files/array.h"
#include "files/csv.h"
#include "files/text.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

// The four fields, in the order that every array here has.
constexpr std::string_view kFields = "txyp";
using Columns = std::array<std::vector<double>, 4>;

std::optional<double> microseconds_in(std::string_view unit) {
  constexpr std::array<std::pair<std::string_view, double>, 4> kUnits = {
      {{" s sec secs second seconds ", 1e6},
       {" ms msec millis millisecond milliseconds ", 1e3},
       {" us usec µs μs micros microsecond microseconds ", 1},
       {" ns nsec nanos nanosecond nanoseconds ", 1e-3}}};
  const std::string word = " " + std::string(unit) + " ";
  for (const auto& [names, microseconds] : kUnits) {
    if (names.find(word) != std::string_view::npos) return microseconds;
  }
  return std::nullopt;
}

// Which column holds each field, and any unit in the name of the time: "t_ms", "time (s)".
struct NamedColumns {
  std::array<size_t, 4> index{};
  std::optional<double> unit;
};

std::optional<NamedColumns> match_names(const std::vector<std::string>& names) {
  constexpr std::array<std::string_view, 4> kNames = {" t ts time times timestamp timestamps ",
                                                      " x xs ", " y ys ",
                                                      " p ps pol polarity polarities on "};
  NamedColumns match;
  std::array<bool, 4> found{};
  for (size_t column = 0; column < names.size(); ++column) {
    const std::string name = lower_case(names[column]);
    const size_t end = std::min(name.find_first_of("_ ([/"), name.size());
    for (size_t field = 0; field < 4; ++field) {
      if (kNames[field].find(" " + name.substr(0, end) + " ") == std::string::npos) continue;
      if (std::exchange(found[field], true)) {
        throw FileError("two columns could be ", kFields[field], ": '", names[match.index[field]],
                        "' and '", names[column], "'; rename one");
      }
      match.index[field] = column;
      const size_t unit = name.find_first_not_of("_ ([/", end);
      if (field == 0 && unit != std::string::npos) {
        match.unit = microseconds_in(name.substr(unit, name.find_first_of(")]", unit) - unit));
      }
    }
  }
  if (std::count(found.begin(), found.end(), true) == 4) return match;
  return std::nullopt;
}

bool is_coordinate(double value) { return value >= 0 && value <= 65535 && value == rint(value); }
bool is_polarity(double value) { return value == 0 || value == 1 || value == -1; }

// The usual order that fits these rows, with the fewest steps back in time.
std::string guess_order(const Columns& columns) {
  std::string best;
  std::pair<size_t, double> best_misfit;
  for (const std::string order : {"xypt", "txyp", "xytp"}) {
    const auto all = [&](char field, bool (*test)(double)) {
      const auto& values = columns[order.find(field)];
      return std::all_of(values.begin(), values.end(), test);
    };
    if (!all('x', is_coordinate) || !all('y', is_coordinate) || !all('p', is_polarity)) continue;
    const auto& t = columns[order.find('t')];
    std::pair<size_t, double> misfit(0, t.front() - t.back());
    for (size_t i = 1; i < t.size(); ++i) misfit.first += t[i] < t[i - 1] ? 1 : 0;
    if (best.empty() || misfit < best_misfit) std::tie(best, best_misfit) = std::tie(order, misfit);
  }
  if (best.empty()) {
    throw FileError("the columns fit none of the usual orders (x y p t, t x y p, x y t p); name ",
                    "them t, x, y and p, or set the option 'columns'");
  }
  return best;
}

// Undoes the wraps of a 32-bit counter, signed or not. A table's times may also be wider, or in no
// order, so only a jump from one end of the range to the other counts as a wrap.
class TableClock {
 public:
  double operator()(double stamp) {
    constexpr double kRange = 0x1p32, kWrap = kRange * 7 / 8;
    const double back = std::exchange(last_, stamp) - stamp;  // NaN for the first row
    wide_ |= !(stamp >= -kRange / 2 && stamp < kRange);
    if (!wide_ && back > kWrap) {
      base_ += kRange;
      wrapped_ = true;
    } else if (!wide_ && -back > kWrap && base_ > 0) {
      base_ -= kRange;  // a late event from before the wrap
    } else if (!wide_ && back > kRange / 2) {
      unordered_ = true;
      warn_once(
          "the times in a table of events jump back by over half the range of 32 bits; the rows "
          "are taken to be out of order. If a counter wrapped there, add 2^32 to the later times");
    }
    if (wrapped_ && (wide_ || unordered_) && std::isfinite(stamp)) {
      throw FileError("the times jump back as if a 32-bit counter had wrapped, but others do not ",
                      "fit that; sort the rows by time, and add 2^32 after any wrap");
    }
    return base_ + stamp;
  }

 private:
  double last_ = NAN, base_ = 0;
  bool wrapped_ = false, wide_ = false, unordered_ = false;
};

class TableDecoder : public EventDecoder {
 public:
  bool decode() override {
    Columns columns;
    read(columns);
    if (columns[0].empty()) return false;
    if (order_.empty()) order_ = guess_order(columns);
    const auto &t = columns[order_.find('t')], &x = columns[order_.find('x')];
    const auto &y = columns[order_.find('y')], &p = columns[order_.find('p')];
    if (!unit_) settle_unit(t);
    events.reset(t.size());
    for (size_t i = 0; i < t.size(); ++i) {
      // The counter may have counted in the table's unit, or in µs before a conversion.
      const double own = own_clock_(t[i]), unit = unit_.value_or(1);
      const double time = unit == 1 ? rint(own) : microsecond_clock_(rint(own * unit));
      if (!(std::abs(time) < kMaxTime) || !is_coordinate(x[i]) || !is_coordinate(y[i]) ||
          !is_polarity(p[i])) {
        throw FileError(place(i), ": t = ", t[i], ", x = ", x[i], ", y = ", y[i], ", p = ", p[i],
                        " is no event; x and y are whole numbers from 0 to 65535, and p is 1, 0 ",
                        "or -1");
      }
      events.add(static_cast<int64_t>(time), static_cast<uint32_t>(x[i]),
                 static_cast<uint32_t>(y[i]), p[i] > 0);
    }
    return true;
  }

 protected:
  explicit TableDecoder(const EventHints& hints) : order_(hints.columns) {
    if (!order_.empty() &&
        !std::is_permutation(order_.begin(), order_.end(), kFields.begin(), kFields.end())) {
      throw OptionError({"columns"}, "expected the letters t, x, y and p in some order");
    }
    unit_ = microseconds_in(hints.time_unit);
    if (!unit_ && !hints.time_unit.empty()) {
      throw OptionError({"time_unit"}, "expected s, ms, us or ns");
    }
  }

  // Chooses the columns to read: by name if `names` has all four, or else the first four.
  std::array<size_t, 4> choose(const std::vector<std::string>& names) {
    const auto match = match_names(names);
    named_ = match.has_value();
    if (!match) return {0, 1, 2, 3};
    order_ = kFields;
    if (match->unit) unit_ = match->unit;
    return match->index;
  }
  bool named() const { return named_; }

  // The next rows, or none.
  virtual void read(Columns& columns) = 0;
  // Where one of those rows is in the file.
  virtual std::string place(size_t row) const = 0;

 private:
  // Whole times are µs. Without a header, fractional times are ms (x y p t) or s (t x y p),
  // provided that no earlier chunk has been read as µs.
  void settle_unit(const std::vector<double>& times) {
    const bool first = !std::exchange(started_, true);
    if (std::all_of(times.begin(), times.end(), [](double t) { return t == rint(t); })) return;
    if (first && !named_ && order_ == "xypt") unit_ = 1e3;  // DVS128 Gesture
    if (first && !named_ && order_ == "txyp") unit_ = 1e6;  // the Event-Camera Dataset
    if (unit_) return;
    throw FileError("the times have fractions, but no unit; name their column t_s, t_ms or t_us, ",
                    "or set the option 'time_unit'");
  }

  std::string order_;
  std::optional<double> unit_;
  TableClock own_clock_, microsecond_clock_;
  bool named_ = false, started_ = false;
};

class CsvDecoder : public TableDecoder {
 public:
  CsvDecoder(const Bytes& file, const EventHints& hints)
      : TableDecoder(hints), csv_(file, 4), index_(choose(csv_.header())) {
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
      const size_t width = std::min(cells.size(), named() ? csv_.header().size() : 4);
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

class ArrayDecoder : public TableDecoder {
 public:
  ArrayDecoder(const Value& table, const EventHints& hints) : TableDecoder(hints) {
    format = "NumPy";
    const Value::Dict arrays = table.tensors();
    std::vector<std::string> names;
    names.reserve(arrays.size());
    for (const auto& [name, array] : arrays) names.push_back(name.substr(name.rfind('.') + 1));
    const auto index = choose(names);
    for (size_t i = 0; i < 4; ++i) {
      if (named()) {
        columns_[i] = arrays[index[i]].second.as<Array>();
      } else if (arrays.size() == 1) {
        columns_[i] = column_of(arrays[0].second.as<Array>(), i);
      }
      if (columns_[i].shape.size() != 1 || columns_[i].shape != columns_[0].shape) {
        throw FileError("expected events: one array of shape [N, 4], or columns of one length ",
                        "named t, x, y and p");
      }
    }
  }

 private:
  // `count` elements, `stride` apart, from element `first` of the memory of `array`.
  static Array elements(const Array& array, int64_t first, int64_t count, int64_t stride) {
    if (count == 0) return {array.dtype, {0}, {1}, {}};
    const size_t skipped = first * type_of(array).size;
    return strided_array(type_of(array), {count}, {stride},
                         array.bytes.slice(skipped, array.bytes.size() - skipped));
  }

  static Array column_of(const Array& table, size_t column) {
    if (table.shape.size() != 2 || table.shape[1] != 4) return {};
    return elements(table, static_cast<int64_t>(column) * table.strides[1], table.shape[0],
                    table.strides[0]);
  }

  void read(Columns& columns) override {
    first_ += count_;
    count_ = std::min<int64_t>(kChunk, columns_[0].shape[0] - first_);
    for (size_t i = 0; i < 4 && count_ > 0; ++i) {
      const int64_t stride = columns_[i].strides[0];
      columns[i] = elements(columns_[i], first_ * stride, count_, stride).to_doubles();
    }
  }
  std::string place(size_t row) const override { return concat("row ", first_ + row); }

  std::array<Array, 4> columns_;
  int64_t first_ = 0, count_ = 0;
};

}  // namespace

std::unique_ptr<EventDecoder> open_event_csv(const Bytes& file, const EventHints& hints) {
  return std::make_unique<CsvDecoder>(file, hints);
}

std::unique_ptr<EventDecoder> open_event_array(const Bytes& file, const EventHints& hints) {
  return std::make_unique<ArrayDecoder>(parse_value(file), hints);
}

}  // namespace snn
