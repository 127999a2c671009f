#include "rule_kernels.h"
#include "snn/core/launch.cuh"

SNN_COMPILE_KERNEL(snn::device::WeightUpdate);
SNN_COMPILE_KERNEL(snn::device::ClassError);
SNN_COMPILE_KERNEL(snn::device::AddDirection);
