#pragma once

#include <snn/snn.h>

#include <iostream>

// What the C++ blocks of the documentation use without declaring it. They are compiled, not linked.
namespace docs {

extern snn::Sequential net, backbone;
extern snn::Loader loader;
extern torch::Tensor input, spikes, frame, labels;
extern torch::Device device;
extern int64_t label;

void act(const torch::Tensor& output);

}  // namespace docs
