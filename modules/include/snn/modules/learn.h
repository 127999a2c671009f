#pragma once

#include "snn/core/options.h"

namespace snn {

/// A neuron's option that is learned, such as a decay or a threshold. It becomes the parameter p,
/// named `learned_<option>`:
///
///     through    the option's value         p is kept
///     value      p                          where the option is valid, and within min and max
///     range      min + (max - min) p        in [0, 1]
///     sigmoid    min + (max - min) / (1 + exp(-p))
///     exp        min + exp(p)
///
/// It starts at the option's value. If that is unset, it is drawn uniformly from min to max.
struct LearnOptions : Options<LearnOptions> {
  LearnOptions() = default;
  LearnOptions(const char* name) { option(name); }

  Option<std::string> option{this, "option", required, "name of the neuron's option"};
  Optional<std::string> per{this, "per", unset,
                            "what shares one value; else there are as many as the option has",
                            one_of({"layer", "channel", "neuron"})};
  Optional<double> min{this, "min", unset, "its lowest value"};
  Optional<double> max{this, "max", unset, "its highest value"};
  Optional<std::string> through{this, "through", unset,
                                "how the parameter gives the value; else range if there are min "
                                "and max, or value",
                                one_of({"value", "range", "sigmoid", "exp"})};
};

/// `{"decay", LearnOptions("threshold").per("neuron")}`, or the same in a config.
struct LearnList : std::vector<LearnOptions> {
  using vector::vector;
};

void decode(const Description& from, LearnOptions& value);
void decode(const Description& from, LearnList& values);
/// Null for an empty list, which descriptions then leave out.
Description encode(const LearnList& values);

}  // namespace snn
