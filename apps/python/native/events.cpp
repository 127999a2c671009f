// The readers of event files.
#include "bindings.h"

namespace snn::python {
namespace {

using Path = std::filesystem::path;

EventHints hints_of(std::pair<int64_t, int64_t> sensor, std::string columns, std::string time_unit,
                    bool allow_truncated, std::string encoding, std::string stream) {
  return {{sensor.first, sensor.second}, std::move(columns), std::move(time_unit), allow_truncated,
          std::move(encoding),           std::move(stream)};
}

// `[4, events]`: t, x, y and polarity. Then the sensor's width and height.
std::tuple<Tensor, int64_t, int64_t> read_events(const Path& file, const EventHints& hints) {
  const Recording recording = read_recording(file, hints);
  const Tensor table = at::empty({4, std::ssize(recording.events)}, at::kLong);
  auto rows = table.accessor<int64_t, 2>();
  for (int64_t k = 0; const Event& event : recording.events) {
    rows[0][k] = event.t;
    rows[1][k] = event.x;
    rows[2][k] = event.y;
    rows[3][k++] = event.polarity;
  }
  return {table, recording.sensor.width, recording.sensor.height};
}

std::unique_ptr<FrameReader> open_frames(const Path& file, const EventHints& hints, int64_t step_us,
                                         std::optional<std::pair<int64_t, int64_t>> size) {
  EventReader events(file, hints);
  const auto [height, width] =
      size.value_or(std::pair(events.sensor().height, events.sensor().width));
  if (!size && (height == 0 || width == 0))
    throw FileError(file.string(),
                    " does not state its sensor's size; give sensor=(width, height)");
  return std::make_unique<FrameReader>(std::move(events), step_us, height, width);
}

}  // namespace

void bind_events(py::module_& core) {
  py::class_<EventHints>(core, "EventHints", py::module_local())
      .def(py::init(&hints_of), py::kw_only(), py::arg("sensor") = std::pair(0, 0),
           py::arg("columns") = "", py::arg("time_unit") = "", py::arg("allow_truncated") = false,
           py::arg("encoding") = "", py::arg("stream") = "");
  py::class_<FrameReader>(core, "FrameReader", py::module_local())
      .def("next", &FrameReader::next, WithoutGil());
  core.def("read_events", read_events, WithoutGil());
  core.def("open_frames", open_frames, WithoutGil());
}

}  // namespace snn::python
