// The same list as compiled_models.h, for the models of SPAIC, snnTorch and SpikingJelly.
#pragma once

#include "compat/snntorch.h"
#include "compat/spaic.h"
#include "compat/spikingjelly.h"

SNN_COMPILE_NEURON(snn::models::DoubleExponential);
SNN_COMPILE_NEURON(snn::models::CLIF);
SNN_COMPILE_NEURON(snn::models::DiehlCookLIF);
SNN_COMPILE_NEURON(snn::models::LateLIF);
SNN_COMPILE_NEURON(snn::models::GLIF);
SNN_COMPILE_NEURON(snn::models::HodgkinHuxley);
SNN_COMPILE_NEURON(snn::models::DiscountedCount);
SNN_COMPILE_NEURON(snn::models::SnnTorchLIF);
SNN_COMPILE_NEURON(snn::models::SnnTorchAlpha);
SNN_COMPILE_NEURON(snn::models::SynapseFilter);
