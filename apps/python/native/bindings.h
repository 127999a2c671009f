#pragma once

#include <pybind11/stl.h>
#include <pybind11/stl/filesystem.h>
#include <torch/csrc/utils/pybind.h>

#include "snn/all.h"

// libsnn._core: the library as it is, with descriptions as JSON text. src/libsnn/_core.pyi gives
// the signatures, and the package around it makes them Pythonic.
namespace snn::python {

namespace py = pybind11;

/// For whatever computes, or reads a file: other Python threads run meanwhile.
using WithoutGil = py::call_guard<py::gil_scoped_release>;

void bind_modules(py::module_& core);
void bind_models(py::module_& core);
void bind_optimizers(py::module_& core);
void bind_events(py::module_& core);

}  // namespace snn::python
