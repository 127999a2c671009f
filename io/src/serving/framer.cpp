#include <torch/types.h>

#include "data/transforms.h"
#include "snn/io/serving.h"

namespace snn {

Framer::Framer(const FramerOptions& given) : options(given), begin_(given.start_us()) {
  options.validate();
  within("sensor", [&] { height_and_width(options.sensor()); });
  within("size", [&] { height_and_width(options.size().value_or(options.sensor())); });
}

void Framer::push(std::span<const Event> events) {
  const auto [height, width] = height_and_width(options.sensor());
  for (const Event& event : events) {
    if (event.x < width && event.y < height && event.polarity < 2) continue;
    throw Error("an event at x = ", event.x, ", y = ", event.y, " with polarity ",
                int{event.polarity}, " is not on a sensor of ", height, " by ", width,
                "; give the camera's true size");
  }
  constexpr int64_t kVeryLate = 1'000'000;  // µs
  for (const Event& event : events) {
    if (!begin_) begin_ = event.t;
    if (event.t + kVeryLate < now_)
      warn_once(
          "a camera's clock has gone back by over a second, so frames wait; reset() its Framer");
    now_ = std::max(now_, event.t);
    if (event.t < options.start_us().value_or(INT64_MIN)) continue;
    waiting_.empty() && event.t < *begin_ + options.step_us() ? count(event)
                                                              : waiting_.push_back(event);
  }
}

void Framer::count(const Event& event) {
  const Shape &sensor = options.sensor(), &size = options.size() ? *options.size() : sensor;
  const int64_t height = size.front(), width = size.back();
  if (!frame_.defined()) frame_ = at::zeros({1, 2, height, width}, at::kFloat);
  const int64_t y = event.y * height / sensor.front(), x = event.x * width / sensor.back();
  float& cell = frame_.mutable_data_ptr<float>()[(event.polarity * height + y) * width + x];
  cell = options.binary() ? 1 : cell + 1;
}

void Framer::advance_to(int64_t time_us) { now_ = std::max(now_, time_us); }

std::optional<Tensor> Framer::next() {
  if (!begin_ || now_ < *begin_ + options.step_us()) return std::nullopt;
  Tensor complete = std::exchange(frame_, {});
  *begin_ += options.step_us();
  for (; !waiting_.empty() && waiting_.front().t < *begin_ + options.step_us();
       waiting_.pop_front())
    count(waiting_.front());
  if (complete.defined()) return complete;
  const auto [height, width] = height_and_width(options.size().value_or(options.sensor()));
  return at::zeros({1, 2, height, width}, at::kFloat);
}

std::optional<Tensor> Framer::finish() {
  if (frame_.defined() || !waiting_.empty()) advance_to(*begin_ + options.step_us());
  return next();
}

void Framer::reset() {
  frame_.reset();
  waiting_.clear();
  begin_ = options.start_us();
  now_ = INT64_MIN;
}

}  // namespace snn
