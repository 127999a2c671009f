#include "snn/modules/neuron_launch.cuh"
// After that:
#include "compiled_physical_models.h"
