#include "snn/modules/poisson_input.h"

#include "cpu/poisson.h"
#include "distributions.h"
#include "draws.h"
#include "internals.h"
#include "ranges.h"

namespace snn {

class PoissonInputImpl::InRanges : public detail::Ranged {
 public:
  explicit InRanges(const PoissonInputImpl& drive) : Ranged(Kind::drive), drive_(&drive) {}

  double cost(double /*firing*/) const override {
    const int64_t neurons = drive_->part() ? drive_->part()->size() : drive_->options.neurons();
    return drive_->counts_->cost() * static_cast<double>(neurons);
  }
  void begin(int64_t steps) override {
    draws_ = draws_of(*drive_, steps);
    active_ = drive_->active(steps);
  }
  std::unique_ptr<detail::RangeWork> work_on(detail::NeuronRange range) override {
    return std::make_unique<Work>(*this, range);
  }
  void finish(Signal* /*spikes*/) override {}

 private:
  struct Work : detail::RangeWork {
    Work(const InRanges& whole, detail::NeuronRange neurons) : all(whole), range(neurons) {}

    bool add(int64_t t, float* row) override {
      if (t < all.active_.first || t >= all.active_.second) return false;
      all.drive_->counts_->add(all.draws_, t, range.begin, range.end,
                               static_cast<float>(all.drive_->options.weight()), row);
      return true;
    }

    const InRanges& all;
    detail::NeuronRange range;
  };

  const PoissonInputImpl* drive_;
  cpu::Draws draws_{};
  std::pair<int64_t, int64_t> active_;
};

PoissonInputImpl::PoissonInputImpl(const PoissonInputOptions& given) : Configured(given) {
  draw_options(options);
  Internals::accept_options(*this);
  PoissonInputImpl::refresh();
}

void PoissonInputImpl::refresh() {
  define(options);
  per_neuron("rate", options.rate());
  counts_ = nullptr;
}

Shape PoissonInputImpl::prepare(const Shape& /*input*/) {
  if (!counts_) bind_counts(options.rate());
  return part() ? part()->size() : options.neurons();
}

void PoissonInputImpl::process(Ports /*inputs*/, SignalPtr& output) {
  write_counts(static_cast<float>(options.weight()), *output);
}

std::shared_ptr<detail::Ranged> PoissonInputImpl::ranged() {
  return typeid(*this) == typeid(PoissonInputImpl) ? std::make_shared<InRanges>(*this) : nullptr;
}

SNN_REGISTER(module_types(), PoissonInputImpl, "PoissonInput", "a Poisson train into each neuron",
             R"({"neurons": 6, "rate": 2000, "weight": 0.25})");

}  // namespace snn
