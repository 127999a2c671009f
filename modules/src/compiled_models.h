// The built-in models, for the file of each compiler to include after its SNN_COMPILE_NEURON.
#pragma once

SNN_COMPILE_NEURON(snn::models::LIF);
SNN_COMPILE_NEURON(snn::models::StochasticLIF);
SNN_COMPILE_NEURON(snn::models::CubaLIF);
SNN_COMPILE_NEURON(snn::models::DualCubaLIF);
SNN_COMPILE_NEURON(snn::models::AdaptiveLIF);
SNN_COMPILE_NEURON(snn::models::BidlLif);
SNN_COMPILE_NEURON(snn::models::CobaLIF);
SNN_COMPILE_NEURON(snn::models::Izhikevich);
SNN_COMPILE_NEURON(snn::models::AdEx);
SNN_COMPILE_NEURON(snn::models::Mean);
SNN_COMPILE_NEURON(snn::models::FirstSpike);
