// The same list as compiled_models.h, for the models that follow NEST.
#pragma once

#include "neurons/physical.h"

SNN_COMPILE_NEURON(snn::models::DeltaLIF);
SNN_COMPILE_NEURON(snn::models::ExponentialLIF);
SNN_COMPILE_NEURON(snn::models::AlphaLIF);
SNN_COMPILE_NEURON(snn::models::AccurateCobaLIF);
SNN_COMPILE_NEURON(snn::models::AccurateAdEx);
