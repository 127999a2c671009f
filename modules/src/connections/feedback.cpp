#include "connections/feedback.h"

#include "connections/delay_line.h"
#include "cpu/event_lists.h"
#include "cpu/gather.h"
#include "cpu/scratch.h"
#include "internals.h"
#include "neurons/neuron_gradients.h"

namespace snn::detail {

bool Feedback::attach(ConnectionLayerImpl& link, Module& population, int64_t steps) {
  auto* const cells = dynamic_cast<NeuronImpl*>(&population);
  if (!cells || !link.placement().native()) return false;
  const bool plain_link = !link.exact() && !link.observed() && !link.trace_ &&
                          !link.learned_delays_ && !link.has_synapse_delays() &&
                          link.max_delay() < steps && link.source_shape() == cells->shape_ &&
                          link.tape() == cells->tape();
  const bool plain_cells =
      cells->has_plain_process() && cells->dynamics_ && has_library_kernels(*cells->dynamics_) &&
      cells->fused_ && cells->spiking() && !cells->history_ && !cells->settings_.winner_take_all &&
      !cells->needs_batch_steps(cells->tape()) && !cells->exact();
  // With a few samples and many weights, threads had better divide the weights.
  const int64_t batch = link.clock().batch;
  const bool pays = batch == 1 || batch >= cpu::thread_count() || link.weight.numel() < (1 << 18);
  if (!plain_link || !plain_cells || !pays) return false;
  cells->feedback_ = std::make_shared<Feedback>(link, *cells);
  return true;
}

void Feedback::process(Ports inputs, SignalPtr& output) {
  const SignalPtr& drive = inputs[0];
  const int64_t steps = output->steps(), batch = output->batch();
  const auto signal = [&](int64_t length) {
    return std::make_shared<Signal>(length, batch, width_, Placement());
  };
  if (drive)
    drive_ = {(drive->held() ? drive->held() : drive)->data(), drive->held() ? 0 : batch * width_};
  const SignalPtr currents = signal(steps);
  currents_ = currents->write_data();
  currents->read_next = true;
  c10::SmallVector<const SignalPtr*, 4> ports{&currents};
  for (size_t k = 1; k < inputs.size(); ++k) ports.push_back(&inputs[k]);

  Tape* const tape = link_.tape();
  arrivals_ = signal(steps);
  for (int64_t t = 0; t < delay_; ++t) {
    const SignalPtr& step = received_.emplace_back(link_.line_->receive(tape));
    step->events();
    arrivals_->put_step(t, *step);
    currents->needs_gradient |= step->needs_gradient;
  }
  if (tape) {
    currents->needs_gradient |= !link_.frozen() || (drive && drive->needs_gradient);
    currents->needs_gradient = cells_.records(Ports(ports));
  }
  if (tape && currents->needs_gradient) record(*tape, drive, currents);
  cells_.advance(Ports(ports), output);
  currents->release();

  link_.activity_.path = "events";
  if (link_.mask.defined()) {
    link_.count_operations(*arrivals_);
  } else {
    link_.activity_.operations += arrivals_->activity() * width_;
  }
  arrivals_ = nullptr;
  link_.line_->skip(steps - delay_);
  for (int64_t t = steps - delay_; t < steps; ++t) {
    const SignalPtr& step = sent_.emplace_back(signal(1));
    step->take_step(*output, t);
    step->needs_gradient = output->needs_gradient;
    link_.line_->send(step, tape);
  }
}

// I[t] = drive[t] + bias + W s[t - delay]
NeuronPass::StepHook Feedback::forward_hook(const NeuronPass& pass) {
  return [this, &pass, arrivals = arrivals_->events()](int64_t t, int64_t first, int64_t last) {
    const int64_t row = t * pass.batch + first, count = last - first;
    Events lists = arrivals;
    int64_t total = 0;
    for (int64_t r = row; r < row + count; ++r) {
      if (t >= delay_) {
        lists.count[r] = 0;
        cpu::append_row(pass.spikes[r - delay_ * pass.batch], 0, lists, r);
      }
      total += lists.count[r];
    }
    const cpu::SparseRows spikes{
        {lists.count + row, lists[row].index, lists[row].value, lists.stride},
        1,
        count,
        width_,
        total,
        true};
    float* const out = currents_ + row * width_;
    if (count == 1 || cpu::gather_pays(spikes, width_)) {
      cpu::gather(spikes, link_.weights_, link_.biases_, width_, out);
    } else {
      const cpu::Scratch<float> values(count * width_);
      cpu::fill_rows(spikes.events, count, width_, values.data());
      cpu::multiply({values.data(), width_}, {link_.weights_, width_}, count, width_, width_,
                    {cpu::Start::afresh, link_.biases_}, out);
    }
    if (drive_.data)
      cpu::add_rows(out, drive_.data + t * drive_.step_stride + first * width_, count * width_,
                    out);
  };
}

const cpu::PackedMatrix& Feedback::transposed() {
  if (!transposed_) {
    transposed_ = std::make_shared<cpu::PackedMatrix>(
        cpu::Matrix{weight_.const_data_ptr<float>(), 1, width_}, width_, width_);
  }
  return *transposed_;
}

// dE/ds[t] = what the readers give + W^T dE/dI[t + delay]. Later calls give that of the last steps.
NeuronPass::StepHook Feedback::backward_hook(NeuronPass& pass) {
  std::vector<Tensor> later;
  for (const SignalPtr& step : sent_) {
    later.push_back(step->gradient.defined() ? step->gradient.contiguous() : Tensor());
  }
  const NeuronPass::Rows given = pass.output_gradient;
  const cpu::RowReader* const reader = std::exchange(pass.gradient_reader, nullptr);
  const Tensor sums = empty_rows({pass.batch}, width_, {});
  pass.output_gradient = {sums.const_data_ptr<float>(), 0};
  return [this, &pass, &weights = transposed(), later, given, reader, sums](
             int64_t t, int64_t first, int64_t last) {
    const int64_t size = (last - first) * width_, rest = t + delay_ - pass.steps;
    float* const out = sums.mutable_data_ptr<float>() + first * width_;
    if (rest < 0) {
      cpu::multiply(
          {pass.input_gradients[0] + ((t + delay_) * pass.batch + first) * width_, width_},
          weights.strips(), last - first, out);
    } else if (later[rest].defined()) {
      std::copy_n(later[rest].const_data_ptr<float>() + first * width_, size, out);
    } else {
      std::fill_n(out, size, 0.0F);
    }
    if (given.data)
      cpu::add_rows(out, given.data + t * given.step_stride + first * width_, size, out);
    for (int64_t b = first; reader && b < last; ++b) {
      float* const own = out + (b - first) * width_;
      cpu::add_rows(own, (*reader)(t * pass.batch + b), width_, own);
    }
  };
}

// These steps follow the population's, which leaves the gradient of the currents.
void Feedback::record(Tape& tape, const SignalPtr& drive, const SignalPtr& currents) {
  tape.expect_unchanged(link_, "weight", weight_);
  const auto own =
      std::make_shared<Signal>(currents->steps(), currents->batch(), width_, Placement());
  if (!link_.frozen()) link_.record_backward(tape, arrivals_, own, true);
  tape.record([self = shared_from_this(), drive, currents, own] {
    const Tensor g = std::exchange(currents->gradient, {});
    own->add_gradient(g);
    if (drive) drive->add_gradient(g);
    for (int64_t t = 0; const SignalPtr& step : self->received_) {
      const float* const rows = g.const_data_ptr<float>() + t++ * step->batch() * self->width_;
      if (!step->needs_gradient) continue;
      Signal back(1, step->batch(), self->width_, Placement());
      cpu::multiply({rows, self->width_}, self->transposed().strips(), step->batch(),
                    back.write_data());
      step->add_gradient(back.tensor());
    }
  });
}

}  // namespace snn::detail
