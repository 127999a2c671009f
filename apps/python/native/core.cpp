// The extension module, and how errors and warnings reach Python.
#include "bindings.h"

namespace snn::python {
namespace {

// A message may quote a file's bytes, which need not be UTF-8.
py::object text_of(const std::string& message) {
  return py::reinterpret_steal<py::object>(
      PyUnicode_DecodeUTF8(message.data(), std::ssize(message), "backslashreplace"));
}

void translate(std::exception_ptr thrown) {  // NOLINT(performance-unnecessary-value-param)
  const auto raise = [](const char* type, const std::exception& error) {
    py::set_error(py::module_::import("libsnn._errors").attr(type), text_of(error.what()));
  };
  try {
    if (thrown) std::rethrow_exception(thrown);
  } catch (const OptionError& error) {
    raise("OptionError", error);
  } catch (const ShapeError& error) {
    raise("ShapeError", error);
  } catch (const FileError& error) {
    raise("FileError", error);
  } catch (const RunError& error) {
    raise("RunError", error);
  } catch (const Error& error) {
    raise("Error", error);
  } catch (const c10::Error& error) {
    py::set_error(PyExc_RuntimeError, text_of(error.what_without_backtrace()));
  }
}

void warn(const std::string& message) {
  const py::gil_scoped_acquire gil;
  py::module_::import("warnings").attr("warn")(text_of(message));
}

}  // namespace

PYBIND11_MODULE(_core, core) {
  py::register_local_exception_translator(translate);
  set_warning_handler(warn);
  py::module_::import("atexit").attr("register")(
      py::cpp_function([] { set_warning_handler(nullptr); }));
  core.attr("version") = version();
  bind_modules(core);
  bind_models(core);
  bind_optimizers(core);
  bind_events(core);
}

}  // namespace snn::python
