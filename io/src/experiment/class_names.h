#pragma once

#include "snn/io/dataset.h"

namespace snn {

/// How the labels of a data set translate to those of a model, by the names of their classes.
struct ClassMatch {
  ClassMatch(const Dataset& data, const std::vector<std::string>& model);

  /// The model's label for each of the data's; undefined if labels are taken as they are.
  Tensor labels;
  /// A class of the samples that the model does not have. Labels are then taken as they are.
  std::optional<std::string> unknown;
  /// Whether one side has only numbered its classes, so that there are no names to match.
  bool unnamed = false;
};

/// The classes that have come or gone, or a change of their order.
std::vector<std::string> class_changes(const std::vector<std::string>& before,
                                       const std::vector<std::string>& now);

}  // namespace snn
