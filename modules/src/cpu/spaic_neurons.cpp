#include "snn/modules/neuron_kernel.h"
#include "spaic_models.h"
// After those:
#include "compiled_spaic_models.h"
