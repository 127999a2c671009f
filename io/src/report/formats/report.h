#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace snn {

/// One HTML page of figures, with no script and no link to anything outside it. All text is
/// HTML-escaped.
class Report {
 public:
  struct Series {
    std::string name;
    std::vector<double> x = {}, y = {};
    bool dashed = false;
  };
  /// Rows of values from -1 (blue) to 1 (red) or, in `colour`, of red, green and blue from 0 to 1.
  struct Picture {
    std::string caption;
    std::vector<double> values;
    int64_t width;
    bool colour = false;
  };

  /// The most spikes that a raster shows.
  static constexpr size_t kMaxMarks = 20'000;
  /// The most classes whose confusion matrix is shown.
  static constexpr size_t kMaxClasses = 1024;

  explicit Report(std::string title) : title_(std::move(title)) {}

  /// A named value for the top of the page.
  void add_fact(const std::string& name, const std::string& value);
  void add_lines(const std::string& title, const std::string& x_label,
                 const std::vector<Series>& lines);
  /// Points on equal axes, with the line on which x is y.
  void add_scatter(const std::string& title, const std::string& x_label, const Series& points);
  void add_gallery(const std::string& title, const std::vector<Picture>& pictures);
  /// The first row is the head.
  void add_table(const std::string& title, const std::vector<std::vector<std::string>>& rows);
  /// A mark for each spike, at its time `x` in [0, duration) and its neuron `y`.
  void add_raster(const std::string& title, const std::string& x_label, const Series& spikes,
                  double duration, int64_t neurons);
  /// `unit` follows each number.
  void add_bars(const std::string& title, const std::vector<std::pair<std::string, double>>& bars,
                const std::string& unit);
  /// `counts` has a row for each true class, and in it a column for each predicted one.
  void add_confusion(const std::vector<std::string>& classes, const std::vector<double>& counts);
  /// Rows of values from -1 (blue) to 1 (red). NaN is a gap.
  void add_image(const std::string& title, const std::vector<double>& values, int64_t width);

  std::string html() const;

 private:
  void add_figure(const std::string& title, const std::string& content);

  std::string title_, facts_, figures_;
};

}  // namespace snn
