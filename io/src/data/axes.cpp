#include "data/axes.h"

#include <torch/types.h>

namespace snn {
namespace {

// The correlation of neighbours along an axis, about the mean over all samples at each place.
double smoothness(const Tensor& samples, int64_t axis) {
  const int64_t size = samples.size(axis + 1);
  if (size < 2) return 0;
  const Tensor x = samples.size(0) > 1 ? samples - samples.mean(0) : samples - samples.mean();
  const Tensor product = x.narrow(axis + 1, 1, size - 1) * x.narrow(axis + 1, 0, size - 1);
  return (product.mean() / x.square().mean()).nan_to_num(0, 0, 0).item<double>();
}

std::string guess_for_two_axes(const std::vector<Tensor>& samples) {
  const int64_t first = samples[0].size(0), second = samples[0].size(1);
  const Tensor all = at::stack(samples).to(at::kFloat).nan_to_num(0, 0, 0);
  const double down = smoothness(all, 0), across = smoothness(all, 1);
  const bool squarish =
      std::min(first, second) >= 8 && std::max(first, second) * 2 <= std::min(first, second) * 3;
  const double least = first == second ? std::max(down, across) / 8 : 0.3;
  if (squarish && std::min(down, across) > std::max(least, 0.05)) return "hw";
  if (second >= 4 * first && (first <= 16 || across > down + 0.2)) return "ct";
  return first < second && across > 0.5 && down < 0.2 ? "ct" : "tc";
}

}  // namespace

void check_layout(const std::string& layout) {
  const auto count = [&](char letter) { return std::ranges::count(layout, letter); };
  if (layout.find_first_not_of("tchw") == layout.npos && count('t') <= 1 && count('h') <= 1 &&
      count('h') == count('w'))
    return;
  throw OptionError(
      {"layout"},
      concat(
          "expected the letters c, at most one t, and h with w or neither, as in tc or hwc; got '",
          layout, "'"));
}

std::string guess_layout(const std::vector<Tensor>& samples) {
  const Shape shape = samples.at(0).sizes();
  const auto size = [&](int64_t axis) { return shape[(axis + shape.size()) % shape.size()]; };
  std::optional<size_t> varying;  // only time does, or both sides of an image
  bool several = false;
  for (const Tensor& sample : samples) {
    if (sample.dim() != std::ssize(shape))
      return std::string(shape.size(), 'c');  // reading it names the fault
    for (size_t axis = 0; axis < shape.size(); ++axis) {
      if (sample.size(static_cast<int64_t>(axis)) == shape[axis]) continue;
      several = several || varying.value_or(axis) != axis;
      varying = axis;
    }
  }
  const auto with_time = [&](size_t axis) {
    Shape rest = shape;
    rest.erase(rest.begin() + axis);
    const bool square = rest.size() == 2 && rest[0] == rest[1] && rest[0] >= 8;
    std::string letters = square ? "hw" : std::string(rest.size(), 'c');
    if (rest.size() == 3) letters = rest[2] <= 4 && rest[0] > 4 ? "hwc" : "chw";
    return letters.insert(axis, "t");
  };
  if (varying && !several) return with_time(*varying);
  if (shape.size() < 2) return std::string(shape.size(), 'c');
  if (shape.size() == 2) return several ? "hw" : guess_for_two_axes(samples);
  if (shape.size() == 3) {
    const auto is_picture = [](int64_t channels, int64_t a, int64_t b) {
      return channels <= 4 && std::min(a, b) >= 5 && std::max(a, b) <= 3 * std::min(a, b);
    };
    if (is_picture(size(0), size(1), size(2))) return "chw";
    if (is_picture(size(2), size(0), size(1)) && size(2) != 2) return "hwc";
    const bool time_last = size(1) != size(2) && (size(2) > std::max(size(0), size(1)) ||
                                                  (size(0) == size(1) && size(0) >= 8));
    return with_time(time_last ? 2 : 0);
  }
  if (shape.size() == 4 && size(0) <= 4 && size(1) > 4 && size(-1) > 4)
    return with_time(size(1) == size(2) && size(2) != size(3) ? 3 : 1);
  return with_time(0);
}

Sample arranged(const Tensor& stored, const std::string& layout) {
  if (stored.dim() > std::ssize(layout) && stored.squeeze().dim() == std::ssize(layout))
    return arranged(stored.squeeze(), layout);
  if (stored.dim() != std::ssize(layout) || stored.numel() == 0) {
    throw FileError("a sample of the shape ", stored.sizes(),
                    stored.numel() == 0 ? " is empty"
                                        : concat(" does not fit the layout '", layout,
                                                 "'; give 'layout' a letter for each of its axes"));
  }
  std::vector<int64_t> order;
  Shape shape;
  for (const char letter : {'t', 'c', 'h', 'w'}) {
    const size_t before = order.size();
    int64_t size = 1;
    for (int64_t axis = 0; axis < stored.dim(); ++axis) {
      if (layout[axis] != letter) continue;
      order.push_back(axis);
      size *= stored.size(axis);
    }
    if (letter == 'c' || order.size() > before) shape.push_back(size);
  }
  return {nullptr, stored.permute(order).to(at::kFloat).reshape(shape),
          layout.find('t') != layout.npos};
}

}  // namespace snn
