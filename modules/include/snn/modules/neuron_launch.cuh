#pragma once

// Opt-in, for CUDA files: what neuron_kernel.h is for the SIMD targets.

#include "snn/core/launch.cuh"
#include "snn/modules/neuron_thread.h"

#define SNN_COMPILE_NEURON(...)                                \
  SNN_COMPILE_KERNEL(snn::device::NeuronForward<__VA_ARGS__>); \
  SNN_COMPILE_KERNEL(snn::device::NeuronBackward<__VA_ARGS__>)
