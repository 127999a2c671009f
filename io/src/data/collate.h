#pragma once

#include "snn/io/dataset.h"
#include "snn/learning/batches.h"

namespace snn {

/// Joins the transformed `samples`, which are those at `indices` of the data set, into a batch. It
/// has labels only if the samples bring them. Still samples are shown for so many `steps`.
Batch collate(const std::vector<Sample>& samples, const Dataset& dataset, c10::IntArrayRef indices,
              std::optional<int64_t> steps);

}  // namespace snn
