#pragma once

#include "report/formats/report.h"
#include "snn/core/module.h"

// The figures of a report that show a network.

namespace snn {

/// The values of a tensor, in row-major order.
std::vector<double> numbers_of(const Tensor& tensor);

/// A small picture of a sample: an image as it is, frames averaged over time, and a sequence with
/// time to the right and its channels upwards.
Report::Picture input_picture(const Tensor& sample, bool timed, std::string caption);

/// Runs `steps` steps, of one sample `[T, 1, ...]` or of no input if that is undefined, and adds a
/// raster and some voltage traces for each population. The network continues from its state,
/// and runs no further step once `stopping` says so.
void add_activity(Report& report, Module& network, const Tensor& input, int64_t steps,
                  const std::function<bool()>& stopping = nullptr);

/// Adds the weights of each connection. One that reads the `[C, H, W]` pixels of the input shows an
/// image for each target.
void add_weights(Report& report, Module& network, const Shape& input);

}  // namespace snn
