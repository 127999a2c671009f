#include "neurons/surrogates.h"

#include <torch/types.h>

#include <deque>
#include <numbers>

namespace snn {
namespace {

struct Surrogate {
  std::string name;
  double width;
  std::function<Tensor(const Tensor&)> shape = {};  // null for those in `surrogate_slope`
};

// The built-in ones come first, in the order of `Firing::Surrogate`.
std::deque<Surrogate>& surrogates() {
  static std::deque<Surrogate> all = {{"arctan", std::numbers::inv_pi},
                                      {"fast_sigmoid", 0.04},
                                      {"box", 0.5},
                                      {"gaussian", 0.5},
                                      {"triangular", 1},
                                      {"sigmoid", 0.25},
                                      {"exponential", 0.2}};
  return all;
}

}  // namespace

void register_surrogate(const std::string& name, std::function<Tensor(const Tensor&)> shape) {
  if (!shape) throw Error("the surrogate '", name, "' has no function; give one of z");
  if (std::ranges::count(surrogates(), name, &Surrogate::name)) {
    throw Error("there is a surrogate '", name, "' already; choose another name");
  }
  surrogates().push_back({name, 1, std::move(shape)});
}

std::vector<std::string> detail::surrogate_names() {
  std::vector<std::string> names;
  for (const Surrogate& surrogate : surrogates()) names.push_back(surrogate.name);
  return names;
}

void detail::set_surrogate(Firing& firing, const std::string& name, std::optional<double> width) {
  const auto found = std::ranges::find(surrogates(), name, &Surrogate::name);
  if (found == surrogates().end()) {
    throw OptionError({"surrogate"},
                      concat("unknown value '", name, "'", suggest(name, surrogate_names())));
  }
  const auto index = static_cast<int32_t>(found - surrogates().begin());
  firing.surrogate = found->shape ? Firing::Surrogate::own : static_cast<Firing::Surrogate>(index);
  firing.own_surrogate = index;
  firing.width = width.value_or(found->width);
}

Tensor detail::own_surrogate_slope(const Firing& firing, const Tensor& margin) {
  const Surrogate& surrogate = surrogates().at(firing.own_surrogate);
  const Tensor slope = surrogate.shape(margin / firing.width);
  if (!slope.defined() || slope.sizes() != margin.sizes()) {
    throw ShapeError("the surrogate '", surrogate.name, "' must give one slope for each z");
  }
  return (slope.to(margin.options()) * firing.height).masked_fill_(margin <= Firing::never, 0);
}

}  // namespace snn
