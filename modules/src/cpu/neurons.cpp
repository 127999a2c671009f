#include "models.h"
#include "snn/modules/neuron_kernel.h"
// After those:
#include "compiled_models.h"
