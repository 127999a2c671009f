#include "snn/modules/neuron_kernel.h"
// After that:
#include "compiled_physical_models.h"
