#include "device_kernels.h"
#include "layers/norm_kernels.h"
#include "snn/core/launch.cuh"

SNN_COMPILE_KERNEL(snn::device::TraceSteps);
SNN_COMPILE_KERNEL(snn::device::PoissonSpikes);
SNN_COMPILE_KERNEL(snn::device::PoissonNumbers);
SNN_COMPILE_KERNEL(snn::device::RandomNumbers);
SNN_COMPILE_KERNEL(snn::device::SparseSums);
SNN_COMPILE_KERNEL(snn::device::SparseTransposedSums);
SNN_COMPILE_KERNEL(snn::device::SparseCorrelation);
SNN_COMPILE_KERNEL(snn::device::DelayedSums);
SNN_COMPILE_KERNEL(snn::device::NormStatistics);
SNN_COMPILE_KERNEL(snn::device::NormGradients);
