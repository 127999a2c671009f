#include "models.h"
#include "snn/modules/neuron_launch.cuh"
// After those:
#include "compiled_models.h"
