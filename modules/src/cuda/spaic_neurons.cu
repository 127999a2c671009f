#include "snn/modules/neuron_launch.cuh"
#include "spaic_models.h"
// After those:
#include "compiled_spaic_models.h"
