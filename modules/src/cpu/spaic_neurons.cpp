#include "spaic_models.h"
// After the models:
#include "snn/modules/neuron_kernel.h"

SNN_COMPILE_NEURON(snn::models::DoubleExponential);
SNN_COMPILE_NEURON(snn::models::CLIF);
SNN_COMPILE_NEURON(snn::models::DiehlCookLIF);
SNN_COMPILE_NEURON(snn::models::LateLIF);
SNN_COMPILE_NEURON(snn::models::GLIF);
SNN_COMPILE_NEURON(snn::models::HodgkinHuxley);
SNN_COMPILE_NEURON(snn::models::DiscountedCount);
