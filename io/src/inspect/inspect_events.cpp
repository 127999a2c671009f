#include "inspect/inspect_events.h"

#include "events/formats/event_decoder.h"
#include "snn/io/dataset.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

struct EventSums {
  int64_t count = 0, on = 0, sum_x = 0, sum_y = 0, max_x = 0, max_y = 0;
  int64_t first = 0, last = 0, backward = 0;

  void add(std::span<const Event> events) {
    for (const Event& event : events) {
      if (count++ == 0) first = last = event.t;
      backward += event.t < last ? 1 : 0;
      last = event.t;
      on += event.polarity;
      sum_x += event.x;
      sum_y += event.y;
      max_x = std::max<int64_t>(max_x, event.x);
      max_y = std::max<int64_t>(max_y, event.y);
    }
  }

  Description describe() const {
    return {{"events", count}, {"polarity_sum", on}, {"sum_x", sum_x},
            {"sum_y", sum_y},  {"max_x", max_x},     {"max_y", max_y}};
  }
};

}  // namespace

bool holds_events(const std::filesystem::path& file, const Bytes& bytes) {
  if (!has_event_extension(file)) return false;
  if (!is_tensor_file(bytes)) return true;
  if (extension_of(file) != ".bin") return false;
  // N-MNIST has no header, and its first events can pass for the short signature of a pickle or of
  // safetensors. Files of weights go on with torch's magic number, or a JSON key.
  const std::string_view start = bytes.view().substr(0, 16);
  return !start.starts_with("PK") && start.find("\x8A\x0A\x6C\xFC") == std::string_view::npos &&
         start.find("{\"") != 8;
}

Description inspect_events(const std::filesystem::path& file, const EventHints& hints) {
  EventReader reader(file, hints);
  EventSums sums;
  for (auto events = reader.next(); !events.empty(); events = reader.next()) sums.add(events);
  Description result = {{"format", reader.format()}};
  if (reader.sensor().width > 0) result["sensor"] = {reader.sensor().height, reader.sensor().width};
  result.update(sums.describe());
  result.update({{"first_t_us", sums.first},
                 {"last_t_us", sums.last},
                 {"backward_time_steps", sums.backward}});
  return result;
}

Description inspect_recordings(const std::filesystem::path& file) {
  const DatasetPtr samples = read_samples(file);
  EventSums sums;
  for (int64_t i = 0; i < samples->size(); ++i) sums.add(samples->get(i).recording->events);
  Description result = {{"format", "HDF5"}, {"samples", samples->size()}};
  result.update(sums.describe());
  return result;
}

}  // namespace snn
