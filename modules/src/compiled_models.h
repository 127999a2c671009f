// The built-in models, for the file of each compiler to include after its SNN_COMPILE_NEURON.
#pragma once

#include "coding/decoders.h"
#include "compat/bidl.h"
#include "compat/sinabs.h"
#include "neurons/biophysical.h"
#include "neurons/integrate_and_fire.h"

SNN_COMPILE_NEURON(snn::models::LIF);
SNN_COMPILE_NEURON(snn::models::StochasticLIF);
SNN_COMPILE_NEURON(snn::models::CubaLIF);
SNN_COMPILE_NEURON(snn::models::DualCubaLIF);
SNN_COMPILE_NEURON(snn::models::AdaptiveLIF);
SNN_COMPILE_NEURON(snn::models::AdLIF);
SNN_COMPILE_NEURON(snn::models::BidlLif);
SNN_COMPILE_NEURON(snn::models::MultiSpikeLIF);
SNN_COMPILE_NEURON(snn::models::CobaLIF);
SNN_COMPILE_NEURON(snn::models::Izhikevich);
SNN_COMPILE_NEURON(snn::models::AdEx);
SNN_COMPILE_NEURON(snn::models::Mean);
SNN_COMPILE_NEURON(snn::models::FirstSpike);
