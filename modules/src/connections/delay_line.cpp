#include "connections/delay_line.h"

#include <bit>

#include "cpu/event_lists.h"
#include "internals.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// A copy in memory of its own. Layout and alignment choose among a GPU's kernels, so they are the
// same whether a step was sent or restored.
void assign_copy(Signal& slot, const Tensor& step) {
  slot.assign(empty_rows({1, slot.batch()}, slot.shape(), slot.placement()).copy_(step));
}

// Spikes in flight are few, and every process has those of all sources, so they are never kept
// dense. A list would lose the sign of a zero.
bool fits_event_lists(const Tensor& flying, const Placement& placement) {
  return placement.native() && flying.dim() == 3 && flying.is_cpu() &&
         flying.scalar_type() == at::kFloat &&
         flying.view(at::kInt).min().item<int32_t>() != INT32_MIN;
}

// Unlike `tensor()`, it leaves no dense rows behind in a signal that is event lists.
Tensor dense_copy(Signal& signal) {
  if (!Internals::is_only_events(signal) || signal.shape().size() != 1) return signal.tensor();
  Tensor rows = at::empty({signal.steps(), signal.batch(), signal.width()}, at::kFloat);
  cpu::fill_rows(signal.events(), signal.rows(), signal.width(), rows.mutable_data_ptr<float>());
  return rows;
}

}  // namespace

DelayLine::DelayLine(Stateful& owner, const std::string& name, Division division) {
  const auto set = [this, &owner](const Tensor& value) {
    cleared_ = true;
    restored_.reset();
    listed_ = nullptr;
    if (value.numel() == 0) return;
    if (!fits_event_lists(value, owner.placement())) {
      restored_ = owner.placement().convert(value, true);
      return;
    }
    Signal dense(value, {});
    listed_ = std::make_shared<Signal>(dense.steps(), dense.batch(), dense.shape(), Placement());
    Events& lists = listed_->write_events(dense.events().value != nullptr);
    for (int64_t r = 0; r < dense.rows(); ++r) {
      lists.count[r] = 0;
      cpu::append_row(dense.events()[r], 0, lists, r);
    }
  };
  StateEntry entry{name, Lifetime::transient, [this] { return in_flight(); }, set};
  entry.division = division;
  owner.declare(std::move(entry));
}

Tensor DelayLine::in_flight() const {
  if (listed_) return dense_copy(*listed_);
  if (cleared_ || longest_ == 0) return restored_.defined() ? restored_ : at::empty({0});
  std::vector<Tensor> steps;
  for (int64_t k = longest_; k > 0; --k) steps.push_back(dense_copy(sent_at(now_ - k)));
  return at::cat(steps);
}

Signal& DelayLine::sent_at(int64_t step) const { return *ring_[step & (std::ssize(ring_) - 1)]; }

void DelayLine::bind(int64_t shortest, int64_t longest, const Clock& clock, const Shape& sources,
                     const Placement& placement) {
  const int64_t batch = clock.batch;
  const bool fits = !ring_.empty() && shortest == shortest_ && longest == longest_ &&
                    ring_[0]->batch() == batch && ring_[0]->shape() == sources &&
                    ring_[0]->placement() == placement;
  if (fits && !cleared_) return;
  const Tensor flying =  // of a list, only the shape
      listed_ ? at::empty({}).expand(listed_->shape().after({listed_->steps(), listed_->batch()}))
              : in_flight();
  const Shape expected = sources.after({longest, batch});
  if (flying.numel() && flying.sizes() != c10::IntArrayRef(expected)) {
    throw ShapeError("spikes in flight of shape ", flying.sizes(), " do not fit a delay line of ",
                     c10::IntArrayRef(expected), "; call reset_state()");
  }
  shortest_ = shortest;
  longest_ = longest;
  sent_ = now_ = clock.step;  // a tape knows steps by these numbers, also when it repeats them
  if (!fits) {
    arrivals_ = nullptr;
    ring_.resize(std::bit_ceil(static_cast<size_t>(longest) + 1));  // so that a mask finds a step
    for (SignalPtr& slot : ring_) slot = std::make_shared<Signal>(1, batch, sources, placement);
  }
  for (const SignalPtr& slot : ring_) slot->write_silence();
  for (int64_t k = 0; flying.numel() && k < longest; ++k) {
    Signal& slot = sent_at(now_ + k - longest);
    listed_ ? slot.take_step(*listed_, k) : assign_copy(slot, flying.narrow(0, k, 1));
  }
  listed_ = nullptr;
  restored_.reset();
  cleared_ = false;
}

SignalPtr DelayLine::new_arrivals(int64_t steps, bool reuse) {
  if (reuse && arrivals_) return arrivals_;
  const Signal& slot = *ring_[0];
  const int64_t delays = longest_ - shortest_ + 1;
  auto arrivals = std::make_shared<Signal>(
      steps, slot.batch(), delays == 1 ? slot.shape() : Shape(delays * slot.width()),
      slot.placement());
  if (reuse) arrivals_ = arrivals;
  return arrivals;
}

// Makes what arrives now step `t` of `arrivals`.
void DelayLine::read(Signal& arrivals, int64_t t) {
  const auto deliver = [&](Signal& step) {
    // Off the native placement a step's tensor is never written to again, so it needs no copy.
    if (!step.native() && arrivals.steps() == 1) return arrivals.assign(step.tensor());
    arrivals.put_step(t, step);
  };
  if (shortest_ == longest_) return deliver(sent_at(now_ - longest_));
  const Signal& slot = *ring_[0];
  if (!all_delays_ || all_delays_->rows() != slot.rows() ||
      all_delays_->width() != arrivals.width() || all_delays_->placement() != slot.placement()) {
    all_delays_ = std::make_shared<Signal>(1, slot.batch(), arrivals.shape(), slot.placement());
  }
  if (slot.native()) {
    bool valued = false;
    for (int64_t d = shortest_; d <= longest_; ++d)
      valued |= sent_at(now_ - d).events().value != nullptr;
    Events& events = all_delays_->write_events(valued);
    std::fill_n(events.count, slot.batch(), 0);
    for (int64_t d = shortest_; d <= longest_; ++d) {
      const Events& sent = sent_at(now_ - d).events();
      const auto offset = static_cast<int32_t>((d - shortest_) * slot.width());
      for (int64_t b = 0; b < slot.batch(); ++b) cpu::append_row(sent[b], offset, events, b);
    }
  } else {
    std::vector<Tensor> parts;
    for (int64_t d = shortest_; d <= longest_; ++d) {
      parts.push_back(to_rows(sent_at(now_ - d).tensor(), slot.shape()));
    }
    all_delays_->assign(at::cat(parts, -1));
  }
  deliver(*all_delays_);
}

// The slot outlives the call, so it may share no memory with the caller's tensors.
void DelayLine::write(Signal& input, int64_t t) {
  Signal& slot = sent_at(sent_++);
  slot.take_step(input, t);
  if (!slot.native()) assign_copy(slot, slot.tensor());
}

SignalPtr DelayLine::pass(const SignalPtr& input, Tape* tape) {
  const SignalPtr arrivals = new_arrivals(input->steps(), !tape && input->steps() == 1);
  if (tape) {
    record_sending(*tape, input, now_);
    record_receiving(*tape, arrivals, now_);
  }
  for (int64_t t = 0; t < input->steps(); ++t, ++now_) {
    write(*input, t);
    read(*arrivals, t);
  }
  return arrivals;
}

void DelayLine::catch_up(Signal& input) {
  const int64_t arrived = std::max<int64_t>(input.steps() - longest_, 0);
  skip(arrived);
  for (int64_t t = arrived; t < input.steps(); ++t, ++now_) write(input, t);
}

SignalPtr DelayLine::receive(Tape* tape) {
  const SignalPtr arrivals = new_arrivals(1, !tape);
  if (tape) record_receiving(*tape, arrivals, now_);
  read(*arrivals, 0);
  ++now_;
  return arrivals;
}

void DelayLine::send(const SignalPtr& input, Tape* tape) {
  if (tape) record_sending(*tape, input, sent_);
  write(*input, 0);
}

// The gradient with respect to what was sent at each step accumulates on the tape, under that
// step's number.
void DelayLine::record_receiving(Tape& tape, const SignalPtr& arrivals, int64_t first) const {
  arrivals->needs_gradient = tape.follows(this, false);
  if (!arrivals->needs_gradient) return;
  tape.record([key = this, &tape, arrivals, first, shortest = shortest_, longest = longest_,
               sources = ring_[0]->shape()] {
    if (!arrivals->gradient.defined()) return;
    const auto add = [&](int64_t sent, const Tensor& part) {
      Tensor& sum = tape.adjoint(key, sent);
      sum = sum.defined() ? sum_of_rows(widened(sum), part, sources) : part;
    };
    Tensor sums = std::exchange(arrivals->gradient, {});  // from step `first - longest` on
    if (const int64_t steps = sums.size(0), span = longest - shortest; span > 0) {
      const Tensor by_delay = sums.unflatten(-1, {span + 1, -1});
      sums = at::zeros({steps + span, sums.size(1), sources.numel()},
                       arrivals->placement().wide().options());
      for (int64_t d = 0; d <= span; ++d)
        sums.narrow(0, span - d, steps).add_(by_delay.select(2, d));
      sums = from_rows(sums, sources);
    }
    for (int64_t t = 0; t < sums.size(0); ++t) add(first - longest + t, sums[t]);
  });
}

void DelayLine::record_sending(Tape& tape, const SignalPtr& input, int64_t first) const {
  if (!input->needs_gradient) return;
  tape.follows(this, true);
  tape.record([key = this, &tape, input, first] {
    if (Tensor& sum = tape.adjoint(key, first); sum.defined() && input->steps() == 1) {
      return input->add_gradient(std::exchange(sum, {}).unsqueeze(0));
    }
    const Tensor gradient =
        empty_rows({input->steps(), input->batch()}, input->shape(), input->placement()).zero_();
    for (int64_t t = 0; t < input->steps(); ++t) {
      const Tensor sum = std::exchange(tape.adjoint(key, first + t), {});
      if (sum.defined()) gradient[t].copy_(sum);
    }
    input->add_gradient(gradient);
  });
}

}  // namespace snn
