#include "report/formats/report.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <iomanip>
#include <numeric>

#include "files/text.h"
#include "report/formats/inline_png.h"
#include "snn/core/error.h"

namespace snn {
namespace {

constexpr const char* kReportStyle = R"(
body{font:15px/1.4 system-ui,sans-serif;color:#1c2430;background:#f4f6f8;max-width:1400px;
margin:auto;padding:16px;overflow-wrap:anywhere}
h1{font-size:24px;margin:0 0 12px}
dl{display:flex;flex-wrap:wrap;gap:8px 28px;margin:0 0 16px}
dt{color:#566170;font-size:13px}dd{margin:0;font-size:20px}
main{display:grid;gap:16px;grid-template-columns:repeat(auto-fill,minmax(min(360px,100%),1fr))}
figure{margin:0;padding:12px;background:#fff;border:1px solid #dde2e8;border-radius:6px;
overflow-x:auto}
figcaption{font-weight:600;margin-bottom:8px}
svg,img{display:block;width:100%}img{image-rendering:pixelated;max-height:520px;object-fit:contain}
svg text{font-size:12px;fill:#566170}
p{margin:4px 0 0;font-size:13px}p span{margin-right:12px;display:inline-block}
table{width:100%;border-collapse:collapse;font-size:13px}
th{font-weight:400;text-align:left;white-space:pre-wrap}
.bars th{width:40%}.bars td:last-child{width:1%;white-space:nowrap;text-align:right}
.bars div{height:12px;background:#2166ac}.bars td{padding:3px 6px}
.gallery{display:grid;gap:8px;grid-template-columns:repeat(4,minmax(0,1fr));font-size:11px;line-height:1.2}
.gallery img{aspect-ratio:1;object-fit:fill;border:1px solid #dde2e8;box-sizing:border-box;margin-bottom:2px}
.list td,.list th{padding:2px 6px 2px 0;vertical-align:top}.list th{color:#566170}
.matrix{font-size:11px;overflow-wrap:normal}.matrix td,.matrix thead th{text-align:center;padding:5px 1px;width:7%}
)";

std::string escape_html(std::string_view text) {
  std::string result;
  for (const char c : spell_out(text, Spelling::for_people)) {
    const bool special = std::string_view("&<>\"'").find(c) != std::string_view::npos;
    result += special ? concat("&#", int{c}, ";") : std::string(1, c);
  }
  return result;
}

std::string short_number(double value) { return concat(std::setprecision(4), value); }

// Short enough for the margin of a plot.
std::string tick_label(double value) {
  if (std::abs(value) >= 1e6 && std::abs(value) < 1e9) return short_number(value / 1e6) + "M";
  if (std::abs(value) >= 1e4 && std::abs(value) < 1e6) return short_number(value / 1e3) + "k";
  return short_number(value);
}

// Maps data values to drawing coordinates along one axis.
struct PlotAxis {
  double low, high, from, to;

  double operator()(double value) const {
    return std::round(10 * (from + (value - low) / (high - low) * (to - from))) / 10;
  }

  // About five round numbers, at least `finest` apart.
  std::vector<double> ticks(double finest) const {
    const double rough = (high - low) / 5, power = std::pow(10, std::floor(std::log10(rough)));
    const double step = std::max(finest, power * (rough > 4 * power     ? 5
                                                  : rough > 1.5 * power ? 2
                                                                        : 1));
    std::vector<double> values;
    for (int i = 0; i < 12; ++i) {
      const double value = (std::ceil(low / step) + i) * step;
      if (value <= high + 1e-6 * step) values.push_back(value);
    }
    return values;
  }
};

// The axes and grid of a drawing, and then `marks`.
class Plot {
 public:
  PlotAxis x, y;

  Plot(double left, double right, double bottom, double top)
      : x(spanning(left, right, 48, 384)), y(spanning(bottom, top, 204, 8)) {}

  std::string svg(const std::string& x_label, const std::string& marks, bool whole_y,
                  bool whole_x = true) const {
    std::string text = R"(<svg viewBox="0 0 400 240" role="img">)";
    for (const double tick : y.ticks(whole_y ? 1 : 0)) {
      text += concat("<path d='M48 ", y(tick), "H384' stroke='#e6eaef'/><text x='42' y='",
                     y(tick) + 4, "' text-anchor='end'>", tick_label(tick), "</text>");
    }
    for (const double tick : x.ticks(whole_x && x.high - x.low >= 1 ? 1 : 0)) {
      text += concat("<text x='", x(tick), "' y='220' text-anchor='middle'>", tick_label(tick),
                     "</text>");
    }
    return concat(text, "<text x='216' y='237' text-anchor='middle'>", escape_html(x_label),
                  "</text>", marks, "</svg>");
  }

 private:
  static PlotAxis spanning(double low, double high, double from, double to) {
    if (!(low <= high)) return {0, 1, from, to};
    const double margin =
        high - low > 1e-9 * std::abs(high) ? 0 : std::max(1.0, std::abs(high) / 10);
    return {low - margin, high + margin, from, to};
  }
};

}  // namespace

void Report::add_fact(const std::string& name, const std::string& value) {
  facts_ +=
      concat("<div><dt>", escape_html(name), "</dt><dd>", escape_html(value), "</dd></div>\n");
}

void Report::add_figure(const std::string& title, const std::string& content) {
  figures_ +=
      concat("<figure><figcaption>", escape_html(title), "</figcaption>", content, "</figure>\n");
}

void Report::add_lines(const std::string& title, const std::string& x_label,
                       const std::vector<Series>& lines) {
  constexpr std::array kColours = {"#2166ac", "#d6604d", "#1b7837", "#762a83",
                                   "#b8860b", "#4d4d4d", "#1aa6b7", "#d6409f"};
  double left = HUGE_VAL, right = -HUGE_VAL, bottom = HUGE_VAL, top = -HUGE_VAL;
  bool whole_x = true;
  for (const Series& line : lines) {
    for (size_t i = 0; i < line.x.size(); ++i) {
      if (!std::isfinite(line.y[i])) continue;
      whole_x &= line.x[i] == std::floor(line.x[i]);
      left = std::min(left, line.x[i]), right = std::max(right, line.x[i]);
      bottom = std::min(bottom, line.y[i]), top = std::max(top, line.y[i]);
    }
  }
  if (left > right) return;
  const Plot plot(left, right, bottom, top);
  std::string marks, legend;
  for (size_t n = 0; n < lines.size(); ++n) {
    const Series& line = lines[n];
    const char* colour = line.dashed ? "#1c2430" : kColours[n % kColours.size()];
    std::string points;
    for (size_t i = 0; i < line.x.size(); ++i) {
      if (!std::isfinite(line.y[i])) continue;
      const double x = plot.x(line.x[i]), y = plot.y(line.y[i]);
      points += concat(x, ",", y, " ");
      if (line.x.size() > 20 || line.dashed) continue;
      marks += concat("<circle cx='", x, "' cy='", y, "' r='2.5' fill='", colour, "'/>");
    }
    if (points.empty()) continue;
    marks += concat("<polyline points='", points, "' fill='none' stroke='", colour,
                    line.dashed ? "' stroke-dasharray='5 3" : "", "' stroke-width='1.5'/>");
    legend += concat("<span style='color:", colour, line.dashed ? "'>- - " : "'>&#9632; ",
                     escape_html(line.name), "</span>");
  }
  add_figure(title, concat(plot.svg(x_label, marks, false, whole_x), "<p>", legend, "</p>"));
}

void Report::add_scatter(const std::string& title, const std::string& x_label,
                         const Series& points) {
  if (points.x.empty()) return;
  const double low = std::min(std::ranges::min(points.x), std::ranges::min(points.y));
  const double high = std::max(std::ranges::max(points.x), std::ranges::max(points.y));
  if (!std::isfinite(high - low)) return;
  const Plot plot(low, high, low, high);
  std::string dots;
  for (size_t i = 0; i < points.x.size(); ++i)
    dots += concat("M", plot.x(points.x[i]), " ", plot.y(points.y[i]), "h0");
  const std::string marks =
      concat("<path d='M", plot.x(low), " ", plot.y(low), "L", plot.x(high), " ", plot.y(high),
             "' stroke='#1c2430' stroke-dasharray='5 3'/><path d='", dots,
             "' stroke='#2166ac' stroke-opacity='0.6' stroke-width='4' stroke-linecap='round'/>");
  add_figure(title, plot.svg(x_label, marks, false, /*whole_x=*/false));
}

void Report::add_gallery(const std::string& title, const std::vector<Picture>& pictures) {
  std::string cells;
  for (const Picture& one : pictures) {
    cells += concat("<div><img alt='' src='", inline_png(one.values, one.width, one.colour), "'>",
                    escape_html(one.caption), "</div>");
  }
  if (!cells.empty()) add_figure(title, "<div class='gallery'>" + cells + "</div>");
}

void Report::add_table(const std::string& title,
                       const std::vector<std::vector<std::string>>& rows) {
  std::string text;
  for (const auto& row : rows) {
    const char* tag = text.empty() ? "th" : "td";
    text += "<tr>";
    for (const std::string& cell : row)
      text += concat("<", tag, ">", escape_html(cell), "</", tag, ">");
    text += "</tr>";
  }
  if (rows.size() > 1) add_figure(title, "<table class='list'>" + text + "</table>");
}

void Report::add_raster(const std::string& title, const std::string& x_label, const Series& spikes,
                        double duration, int64_t neurons) {
  const Plot plot(0, duration, 0, static_cast<double>(neurons));
  const size_t shown = std::min(spikes.x.size(), kMaxMarks);
  const double height = std::clamp(196.0 / static_cast<double>(neurons), 1.0, 10.0);
  std::string path;
  for (size_t i = 0; i < shown; ++i) {
    path += concat("M", plot.x(spikes.x[i]), " ", plot.y(spikes.y[i]), "v-", short_number(height));
  }
  const std::string marks =
      concat("<path d='", path, "' stroke='#1c2430' stroke-width='", duration <= 64 ? 3 : 1, "'/>");
  add_figure(title,
             plot.svg(x_label, marks, true) +
                 (shown < spikes.x.size() ? concat("<p>The first ", shown, " spikes.</p>") : ""));
}

void Report::add_bars(const std::string& title,
                      const std::vector<std::pair<std::string, double>>& bars,
                      const std::string& unit) {
  if (bars.empty()) return;
  double longest = 1e-30;
  for (const auto& bar : bars) longest = std::max(longest, bar.second);
  std::string rows;
  for (const auto& [name, value] : bars) {
    rows += concat("<tr><th>", escape_html(name),
                   "</th><td><div style='width:", std::lround(100 * value / longest),
                   "%'></div></td><td>", short_number(value), escape_html(unit), "</td></tr>");
  }
  add_figure(title, "<table class='bars'>" + rows + "</table>");
}

void Report::add_confusion(const std::vector<std::string>& classes,
                           const std::vector<double>& counts) {
  constexpr size_t kMaxTable = 24;
  const std::string title = "The test: true class by row, predicted by column";
  const size_t size = classes.size();
  if (size == 0 || size > kMaxClasses) return;
  std::vector<double> shares;
  for (auto row = counts.begin(); row != counts.end(); row += std::ssize(classes)) {
    const double total = std::max(1.0, std::accumulate(row, row + std::ssize(classes), 0.0));
    std::transform(row, row + std::ssize(classes), std::back_inserter(shares),
                   [&](double count) { return count / total; });
  }
  if (size > kMaxTable) return add_image(title, shares, std::ssize(classes));
  // Long names head only the rows, and the columns refer to them by number.
  const bool numbered = std::ranges::any_of(classes, [](auto& name) { return name.size() > 3; });
  std::string head, body;
  for (size_t row = 0; row < size; ++row) {
    const std::string name = escape_html(classes[row]);
    head += concat("<th>", numbered ? std::to_string(row) : name, "</th>");
    body += concat("<tr><th>", numbered ? concat(row, "&nbsp;", name) : name, "</th>");
    for (size_t cell = row * size; cell < (row + 1) * size; ++cell) {
      body +=
          concat("<td style='background:rgba(33,102,172,", short_number(std::sqrt(shares[cell])),
                 ")", shares[cell] > 0.5 ? ";color:#fff" : "", "'>",
                 counts[cell] > 0 ? std::to_string(std::llround(counts[cell])) : "", "</td>");
    }
    body += "</tr>";
  }
  add_figure(title, concat("<table class='matrix'><thead><tr><th></th>", head, "</tr></thead>",
                           body, "</table>"));
}

void Report::add_image(const std::string& title, const std::vector<double>& values, int64_t width) {
  if (values.empty()) return;
  add_figure(title, concat("<img alt='", escape_html(title), "' src='",
                           inline_png(values, width, false), "'>"));
}

std::string Report::html() const {
  const std::string title = escape_html(title_);
  return concat("<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>",
                "<meta name='viewport' content='width=device-width,initial-scale=1'><title>", title,
                "</title><style>", kReportStyle, "</style></head><body><h1>", title, "</h1>\n<dl>",
                facts_, "</dl><main>\n", figures_, "</main></body></html>\n");
}

}  // namespace snn
