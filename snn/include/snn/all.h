// Opt-in: snn/snn.h, and the models, rules and tools that it leaves out. Each release may add names
// here, so with `using namespace snn` prefer snn/snn.h and the headers that you need.
#pragma once

#include "snn/io/convert.h"
#include "snn/io/experiment.h"
#include "snn/io/inspect.h"
#include "snn/io/run.h"
#include "snn/io/simulation.h"
#include "snn/io/starter.h"
#include "snn/learning/eprop.h"
#include "snn/learning/rate_penalty.h"
#include "snn/modules/conv1d.h"
#include "snn/modules/custom_neuron.h"
#include "snn/modules/fold.h"
#include "snn/modules/layer_norm.h"
#include "snn/modules/parametric.h"
#include "snn/modules/poisson_input.h"
#include "snn/modules/psc_lif.h"
#include "snn/modules/residual.h"
#include "snn/snn.h"
