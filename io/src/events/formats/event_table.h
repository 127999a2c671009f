#pragma once

#include <cmath>
#include <optional>

#include "events/formats/event_decoder.h"

// Events in a table with a row for each: what CSV, NumPy and HDF5 share.

namespace snn {

/// Where t, x, y and p are, and what their names say besides.
struct NamedColumns {
  std::array<size_t, 4> index{};
  /// From "t_ms" or "time (s)", in µs.
  std::optional<double> unit;
  /// The name of the times, if it has more than one word.
  std::string qualified_time;
  /// From "x@640" and "y@480".
  Sensor sensor;
};

/// Nothing unless all four are among the names.
std::optional<NamedColumns> match_names(const std::vector<std::string>& names);

/// The µs in the unit of time that is a word of `text`.
std::optional<double> microseconds_in(std::string_view text);

/// Undoes the wraps of a 32-bit counter, signed or not. A table's times may also be wider, or in no
/// order, so only a jump from one end of the range to the other counts as a wrap.
class TableClock {
 public:
  double operator()(double stamp);

 private:
  double last_ = NAN, base_ = 0;
  bool wrapped_ = false, wide_ = false, unordered_ = false;
};

class TableDecoder : public EventDecoder {
 public:
  bool decode() override;

 protected:
  using Columns = std::array<std::vector<double>, 4>;

  explicit TableDecoder(const EventHints& hints);

  /// The columns to read: those that have names, or else the first four.
  std::array<size_t, 4> choose(const std::optional<NamedColumns>& match);
  bool named() const { return named_; }

  /// The next rows, or none.
  virtual void read(Columns& columns) = 0;
  /// Where one of those rows is in the file.
  virtual std::string place(size_t row) const = 0;

  /// Added to every time, µs.
  double time_offset = 0;

 private:
  void settle_unit(const std::vector<double>& times);

  std::string order_;
  std::optional<double> unit_;
  TableClock own_clock_, microsecond_clock_;
  bool named_ = false, started_ = false;
};

}  // namespace snn
