#include "snn/learning/schedule.h"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace snn {

Schedule::Schedule(Optimizer& optimizer)
    : optimizer_(optimizer.self_), initial_lr_(optimizer.lr()) {
  declare("initial_lr", initial_lr_);
  declare("steps", steps_);
}

void Schedule::step() {
  const auto held = optimizer_.lock();
  if (!held)
    throw Error("this schedule's optimizer has been destroyed; build a schedule for the new one");
  Optimizer& optimizer = **held;
  const double expected = steps_ == 0 ? initial_lr_ : rate(initial_lr_, steps_);
  if (std::abs(optimizer.lr() - expected) > 1e-9 * expected) {
    warn_once(
        "a schedule computes each learning rate from the initial one, so it undoes set_lr and any "
        "other schedule; build a new schedule after changing the rate");
  }
  optimizer.set_lr(rate(initial_lr_, steps_ + 1));
  ++steps_;
}

double StepLROptions::rate(double initial, int64_t steps) const {
  const int64_t decays = steps / step_size();
  return initial * std::pow(gamma(), decays);
}

double MultiStepLROptions::rate(double initial, int64_t steps) const {
  const auto passed = std::ranges::count_if(milestones(), [&](int64_t at) { return at <= steps; });
  return initial * std::pow(gamma(), passed);
}

double ExponentialLROptions::rate(double initial, int64_t steps) const {
  return initial * std::pow(gamma(), steps);
}

double CosineAnnealingLROptions::rate(double initial, int64_t steps) const {
  const double phase = std::numbers::pi * static_cast<double>(steps) / static_cast<double>(t_max());
  return std::lerp(eta_min(), initial, (1 + std::cos(phase)) / 2);
}

Registry<Schedule, Optimizer&>& schedule_types() {
  static Registry<Schedule, Optimizer&> registry;
  return registry;
}

SNN_REGISTER(schedule_types(), StepLR, "StepLR", "decays at regular intervals",
             R"({"step_size": 2})");
SNN_REGISTER(schedule_types(), MultiStepLR, "MultiStepLR", "decays at given epochs",
             R"({"milestones": [1, 3]})");
SNN_REGISTER(schedule_types(), ExponentialLR, "ExponentialLR", "decays every epoch",
             R"({"gamma": 0.9})");
SNN_REGISTER(schedule_types(), CosineAnnealingLR, "CosineAnnealingLR", "follows half a cosine",
             R"({"t_max": 10})");

}  // namespace snn
