#pragma once

#include "data/datasets.h"

// Choosing among the samples of data sets that have a class for each.

namespace snn {

/// The training and the test part of one round of cross-validation over both data sets together.
/// The folds are the same in every run, and each has its share of every class.
std::pair<DatasetPtr, DatasetPtr> cross_validation(const DatasetPtr& first,
                                                   const DatasetPtr& second, int64_t fold,
                                                   int64_t folds);

/// Throws unless `samples` has classes of all these names, and none is named twice.
void expect_classes(const Dataset& samples, const std::vector<std::string>& names);

/// The samples of the `wanted` classes, labelled by their places among the `classes`.
DatasetPtr of_classes(const DatasetPtr& all, const std::vector<std::string>& wanted,
                      const std::vector<std::string>& classes);

/// At most `count` samples of each class, drawn by `random`.
DatasetPtr few_of_each_class(const DatasetPtr& all, int64_t count, Random random);

}  // namespace snn
