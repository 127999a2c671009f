#include "snn/modules/neuron_launch.cuh"
// After that:
#include "compiled_models.h"
