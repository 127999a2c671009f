// Advances ranges of a population on their own, by its fused kernel.
#include "internals.h"
#include "ranges.h"
#include "snn/modules/neuron.h"

namespace snn {

class detail::RangedNeurons : public Ranged {
 public:
  explicit RangedNeurons(NeuronImpl& cells) : Ranged(Kind::population), cells_(&cells) {}

  double cost(double /*firing*/) const override {
    const Dynamics& model = *cells_->dynamics_;
    return static_cast<double>(cells_->pass_.width * (2 + std::ssize(model.states))) / 8;
  }
  std::unique_ptr<RangeWork> work_on(NeuronRange range) override {
    return std::make_unique<Steps>(*cells_, range);
  }
  void finish(Signal* spikes) override {
    cells_->activity_.path = "fused";
    cells_->fresh_ = false;
    if (cells_->trace_) cells_->trace_->advance(*spikes, cells_->dt(), cells_->clock().step);
  }

 private:
  // The range as a population of its own, a step at a time.
  class Steps : public RangeWork {
   public:
    Steps(NeuronImpl& cells, NeuronRange range)
        : model_(*cells.dynamics_), begin_(range.begin), first_step_(cells.clock().step) {
      const NeuronPass& whole = cells.pass_;
      pass_.firing = whole.firing;
      pass_.steps = pass_.batch = 1;
      pass_.width = range.size();
      pass_.serial = true;
      pass_.non_finite_step = &cells.non_finite_step_;
      for (size_t k = 0; k < model_.parameters.size(); ++k) {
        const NeuronPass::Table& table = whole.parameters[k];
        pass_.parameters[k] =
            table.period == 1 ? table : NeuronPass::Table{table.data + begin_, range.size()};
      }
      for (size_t k = 0; k < model_.states.size(); ++k) pass_.state[k] = whole.state[k] + begin_;
      if (whole.wait) pass_.wait = whole.wait + begin_;
      if (whole.offset) pass_.offset = whole.offset + begin_;
    }

    int32_t fire(int64_t t, const float* const* ports, int32_t* spikes) override {
      int32_t count = 0;
      for (size_t k = 0; k < model_.ports.size(); ++k)
        pass_.inputs[k].data = ports[k] ? ports[k] + begin_ : nullptr;
      pass_.spikes = {&count, spikes};
      pass_.first_step = first_step_ + t;
      model_.forward(pass_);
      for (int32_t e = 0; e < count; ++e) spikes[e] += static_cast<int32_t>(begin_);
      return count;
    }

   private:
    const Dynamics& model_;
    NeuronPass pass_;
    int64_t begin_, first_step_;
  };

  NeuronImpl* cells_;
};

std::shared_ptr<detail::Ranged> NeuronImpl::ranged() {
  if (!dynamics_ || !fused_ || !has_plain_process() || !spiking()) return nullptr;
  if (settings_.winner_take_all || norm || is_noisy() || history_) return nullptr;
  const bool per_channel =
      std::any_of(pass_.parameters, pass_.parameters + dynamics_->parameters.size(),
                  [&](const NeuronPass::Table& table) {
                    return table.period != 1 && table.period < pass_.width;
                  });
  return per_channel ? nullptr : std::make_shared<detail::RangedNeurons>(*this);
}

}  // namespace snn
