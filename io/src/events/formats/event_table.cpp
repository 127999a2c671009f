#include "events/formats/event_table.h"

#include "files/text.h"

namespace snn {
namespace {

// The four fields, in the order that every array here has.
constexpr std::string_view kFields = "txyp";
// What ends the first word in the name of a column, and what may surround a unit.
constexpr std::string_view kBetweenWords = "_ \n()[]/@", kAroundUnits = "_ \n()[]/@{}<>.,:=-";

bool is_coordinate(double value) { return value >= 0 && value <= 65535 && value == rint(value); }
bool is_polarity(double value) { return value == 0 || value == 1 || value == -1; }

// The usual order that fits these rows, with the fewest steps back in time.
std::string guess_order(const std::array<std::vector<double>, 4>& columns) {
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

}  // namespace

std::optional<double> microseconds_in(std::string_view text) {
  constexpr std::array<std::pair<std::string_view, double>, 4> kUnits = {
      {{" s sec secs second seconds ", 1e6},
       {" ms msec millis millisecond milliseconds ", 1e3},
       {" us usec µs μs micros microsecond microseconds ", 1},
       {" ns nsec nanos nanosecond nanoseconds ", 1e-3}}};
  for (size_t start = 0, end = 0; start < text.size(); start = end + 1) {
    end = std::min(text.find_first_of(kAroundUnits, start), text.size());
    const std::string word = " " + std::string(text.substr(start, end - start)) + " ";
    for (const auto& [names, microseconds] : kUnits) {
      if (names.find(word) != std::string_view::npos) return microseconds;
    }
  }
  return std::nullopt;
}

std::optional<NamedColumns> match_names(const std::vector<std::string>& names) {
  constexpr std::array<std::string_view, 4> kNames = {" t ts time times timestamp timestamps ",
                                                      " x xs ", " y ys ",
                                                      " p ps pol polarity polarities on "};
  NamedColumns match;
  std::array<bool, 4> found{};
  std::string clash;
  for (size_t column = 0; column < names.size(); ++column) {
    const std::string name = lower_case(names[column]);
    const size_t end = std::min(name.find_first_of(kBetweenWords), name.size());
    for (size_t field = 0; field < 4; ++field) {
      if (kNames[field].find(" " + name.substr(0, end) + " ") == std::string::npos) continue;
      if (std::exchange(found[field], true)) {
        clash =
            concat(kFields[field], ": '", names[match.index[field]], "' and '", names[column], "'");
      }
      match.index[field] = column;
      if (kFields[field] == 't') match.unit = microseconds_in(name);
      if (kFields[field] == 't' && end < name.size()) match.qualified_time = names[column];
      if (kFields[field] == 'x') match.sensor.width = size_after(name, "@");
      if (kFields[field] == 'y') match.sensor.height = size_after(name, "@");
    }
  }
  if (std::ranges::count(found, true) < 4) return std::nullopt;
  if (!clash.empty()) throw FileError("two columns could be ", clash, "; rename one");
  return match;
}

double TableClock::operator()(double stamp) {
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

TableDecoder::TableDecoder(const EventHints& hints) : order_(hints.columns) {
  if (!order_.empty() &&
      !std::is_permutation(order_.begin(), order_.end(), kFields.begin(), kFields.end())) {
    throw OptionError({"columns"}, "expected the letters t, x, y and p in some order");
  }
  unit_ = microseconds_in(hints.time_unit);
  if (!unit_ && !hints.time_unit.empty()) {
    throw OptionError({"time_unit"}, "expected s, ms, us or ns");
  }
}

std::array<size_t, 4> TableDecoder::choose(const std::optional<NamedColumns>& match) {
  named_ = match.has_value();
  if (!match) return {0, 1, 2, 3};
  order_ = kFields;
  if (match->unit) unit_ = match->unit;
  if (!unit_ && !match->qualified_time.empty()) {
    warn_once(concat("the column '", match->qualified_time, "' names no unit that is known, so it ",
                     "is taken as us; to choose, set the option 'time_unit' to s, ms, us or ns"));
  }
  sensor = match->sensor;
  return match->index;
}

bool TableDecoder::decode() {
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
    const double time =
        time_offset + (unit == 1 ? rint(own) : microsecond_clock_(rint(own * unit)));
    if (std::abs(time) >= kMaxTime) {
      throw FileError(place(i), ": the time ", t[i],
                      " is too large; if it is in ns, set the option 'time_unit'");
    }

    if (std::isnan(time) || !is_coordinate(x[i]) || !is_coordinate(y[i]) || !is_polarity(p[i])) {
      throw FileError(place(i), ": t = ", t[i], ", x = ", x[i], ", y = ", y[i], ", p = ", p[i],
                      " is no event; x and y are whole numbers from 0 to 65535, and p is 1, 0 ",
                      "or -1");
    }
    events.add(static_cast<int64_t>(time), static_cast<uint32_t>(x[i]), static_cast<uint32_t>(y[i]),
               p[i] > 0);
  }
  return true;
}

// Whole times are µs. Without a header, fractional times are ms (x y p t) or s (t x y p), provided
// that no earlier chunk has been read as µs.
void TableDecoder::settle_unit(const std::vector<double>& times) {
  const bool first = !std::exchange(started_, true);
  if (std::all_of(times.begin(), times.end(), [](double t) { return t == rint(t); })) return;
  if (!first || named_ || (order_ != "xypt" && order_ != "txyp")) {
    throw FileError("the times have fractions, but no unit; name their column t_s, t_ms or t_us, ",
                    "or set the option 'time_unit'");
  }
  const bool gesture = order_ == "xypt";
  unit_ = gesture ? 1e3 : 1e6;
  warn_once(concat("the times in a table of events have fractions, but no unit, so they are taken ",
                   gesture ? "as ms, as in DVS128 Gesture" : "as s, as in the Event-Camera Dataset",
                   "; to choose, set the option 'time_unit'"));
}

}  // namespace snn
