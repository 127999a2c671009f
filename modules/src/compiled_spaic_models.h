// The same list as compiled_models.h, for SPAIC's models.
#pragma once

#include "compat/spaic.h"

SNN_COMPILE_NEURON(snn::models::DoubleExponential);
SNN_COMPILE_NEURON(snn::models::CLIF);
SNN_COMPILE_NEURON(snn::models::DiehlCookLIF);
SNN_COMPILE_NEURON(snn::models::LateLIF);
SNN_COMPILE_NEURON(snn::models::GLIF);
SNN_COMPILE_NEURON(snn::models::HodgkinHuxley);
SNN_COMPILE_NEURON(snn::models::DiscountedCount);
