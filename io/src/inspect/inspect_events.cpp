#include "inspect/inspect_events.h"

#include "snn/io/dataset.h"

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
