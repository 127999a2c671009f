#pragma once

#include "export/program.h"
#include "snn/modules/connection.h"

// Writes the modules of a network as stages of a program. All have run, in float32 on the CPU.

namespace snn::c {

/// The flow at each port, where there is one.
using Inputs = std::vector<std::optional<Flow>>;

[[noreturn]] void refuse(const Module& module, const std::string& reason);

/// The arrays that stand in for a module's tensors where the device changes them, by their names.
using LearnedArrays = std::map<std::string, std::string>;

/// `voltage` gets the array of the membrane potential.
Flow write_neurons(Program& program, const std::string& name, const NeuronImpl& cells,
                   Inputs inputs, const LearnedArrays& learned, Flow& voltage);

/// Anything but neurons and connections.
Flow write_layer(Program& program, const std::string& name, const Module& module,
                 const Inputs& inputs);

/// The sum of flows of one shape.
Flow write_sum(Program& program, const std::string& name, const Inputs& inputs);

/// The factor and the offset of a norm in eval mode, ready to broadcast over `shape`.
std::pair<Tensor, Tensor> affine_map_of(const BatchNormImpl& norm, const Shape& shape);

/// The decay and the gain of a trace in steps of `dt` ms.
std::pair<double, double> trace_factors(const TraceOptions& options, double dt);

}  // namespace snn::c
