#pragma once

#include "snn/learning/optimizer.h"

namespace snn {

/// Sets an optimiser's learning rate to its initial one times a function of the number of calls to
/// `step`, usually one an epoch.
class Schedule : public Stateful {
 public:
  void step();
  int64_t steps() const { return steps_; }

 protected:
  explicit Schedule(Optimizer& optimizer);
  virtual double rate(double initial, int64_t steps) const = 0;

 private:
  friend class Trainer;

  std::weak_ptr<Optimizer*> optimizer_;
  double initial_lr_;
  int64_t steps_ = 0;
};

/// The schedule of an options struct that has a `rate(initial, steps)`.
template <class OptionsType>
class ScheduleOf : public Schedule {
 public:
  using Options = OptionsType;

  ScheduleOf(Optimizer& optimizer, Options given) : Schedule(optimizer), options(std::move(given)) {
    options.validate();
  }
  Description describe() const override { return describe_type(typeid(*this), options); }

  const Options options;

 private:
  double rate(double initial, int64_t steps) const override { return options.rate(initial, steps); }
};

struct StepLROptions : Options<StepLROptions> {
  Option<int64_t> step_size{this, "step_size", required, "epochs between decays", at_least(1)};
  Option<double> gamma{this, "gamma", 0.1, "factor on the learning rate at each decay",
                       at_least(0)};

  double rate(double initial, int64_t steps) const;
};
using StepLR = ScheduleOf<StepLROptions>;

struct MultiStepLROptions : Options<MultiStepLROptions> {
  Option<std::vector<int64_t>> milestones{this, "milestones", required,
                                          "epochs at which the learning rate decays", at_least(1)};
  Option<double> gamma{this, "gamma", 0.1, "factor on the learning rate at each decay",
                       at_least(0)};

  double rate(double initial, int64_t steps) const;
};
using MultiStepLR = ScheduleOf<MultiStepLROptions>;

struct ExponentialLROptions : Options<ExponentialLROptions> {
  Option<double> gamma{this, "gamma", required, "factor on the learning rate in each epoch",
                       at_least(0)};

  double rate(double initial, int64_t steps) const;
};
using ExponentialLR = ScheduleOf<ExponentialLROptions>;

struct CosineAnnealingLROptions : Options<CosineAnnealingLROptions> {
  Option<int64_t> t_max{this, "t_max", required, "epochs until the minimum learning rate",
                        at_least(1)};
  Option<double> eta_min{this, "eta_min", 0, "minimum learning rate", at_least(0)};

  double rate(double initial, int64_t steps) const;
};
using CosineAnnealingLR = ScheduleOf<CosineAnnealingLROptions>;

Registry<Schedule, Optimizer&>& schedule_types();

}  // namespace snn
