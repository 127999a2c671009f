// How the executor runs the stages that advance together, a step at a time.
#include "executor.h"
#include "snn/core/tape.h"

namespace snn {
namespace {

// On the tape, a step that was taken from a longer signal gives its gradient back...
void record_take(Tape& tape, const SignalPtr& whole, int64_t t, const SignalPtr& step) {
  step->needs_gradient = whole->needs_gradient;
  if (!step->needs_gradient) return;
  tape.record([&tape, whole, t, step] {
    Tensor& gathered = tape.adjoint(whole.get(), 0);
    if (!gathered.defined())
      gathered = empty_rows({whole->steps(), whole->batch()}, whole->shape(), whole->placement());
    const Tensor part = gathered.narrow(0, t, 1);
    step->gradient.defined() ? part.copy_(step->gradient) : part.zero_();
    if (t == 0) whole->add_gradient(std::exchange(gathered, {}));
  });
}

// ...and one that was put into a longer signal takes its gradient from there.
void record_put(Tape& tape, const SignalPtr& whole, int64_t t, const SignalPtr& step) {
  if (!step->needs_gradient) return;
  whole->needs_gradient = true;
  tape.record([whole, t, step] {
    if (whole->gradient.defined()) step->add_gradient(whole->gradient.narrow(0, t, 1));
  });
}

}  // namespace

// Does nothing unless the population can take all the steps at once, with its connection inside.
bool Executor::run_feedback(const Plan::Segment& segment, int64_t steps) {
  Slot &connection = slots_[segment.first], &population = slots_[segment.last];
  if (!segment.feedback || segment.last >= prepared_ || connection.wanted ||
      !connection.module->feed_back(*population.module, steps)) {
    return false;
  }
  for (size_t at = segment.first + 1; at <= segment.last; ++at) run_block(slots_[at], steps);
  connection.module->clock_.step += steps;
  if (tape_ && population.whole->needs_gradient) {
    connection.differentiable = tape_->follows(&connection.module->clock_, true);
  }
  return true;
}

void Executor::run_segment(const Plan::Segment& segment, int64_t steps) {
  Slot* const first = &slots_[segment.first];
  Slot* const last = &slots_[segment.last];
  c10::SmallVector<Slot*, 8> exports;
  for (Slot* slot = first; slot <= last; ++slot) {
    const size_t reader = slot->stage->last_reader;
    const bool read_later = reader != Plan::kNone && reader > segment.last;
    if (slot->module && (slot->wanted || read_later)) exports.push_back(slot);
  }

  const cpu::FlushDenormals flush;
  for (int64_t t = 0; t < steps; ++t) {
    const bool fresh = t == 0 || tape_;  // the tape keeps each step's signals
    for (const size_t at : segment.imports) {
      Slot& slot = slots_[at];
      if (steps == 1) {
        slot.now = slot.whole;
        continue;
      }
      if (fresh) slot.now = new_signal(slot, 1);
      if (fresh || !slot.whole->held()) slot.now->take_step(*slot.whole, t);
      if (tape_) record_take(*tape_, slot.whole, t, slot.now);
    }
    for (Slot* slot = first; slot <= last; ++slot) {
      if (slot >= slots_.data() + prepared_) prepare(*slot);
      if (!slot->module) continue;
      if (fresh) slot->now = new_signal(*slot, 1);
      execute(*slot, Ports(slot->now_ports), slot->now, 1);
    }
    for (const size_t at : segment.recurrent) {
      Module& module = *slots_[at].module;
      const SignalPtr& input = slots_[at].sources[0]->now;
      module.absorb(input);
      if (tape_ && input->needs_gradient) tape_->follows(&module.clock_, true);
    }
    if (!segment.bundled.empty()) send_bundle(segment.bundled, t + 1 == steps);
    for (Slot* slot : exports) {
      if (steps == 1) {
        slot->whole = slot->now;
        continue;
      }
      if (t == 0) slot->whole = new_signal(*slot, steps);
      slot->whole->put_step(t, *slot->now);
      if (tape_) record_put(*tape_, slot->whole, t, slot->now);
    }
    if (!tape_ || t + 1 == steps) continue;
    // Memory that the next step can use again is still in cache.
    const auto release = [](const Slot& slot) {
      if (slot.stage->read_once && !slot.now->needs_values) slot.now->release();
    };
    for (const size_t at : segment.imports) release(slots_[at]);
    std::for_each(first, last + 1, release);
  }
}

// Spikes from other processes are needed only after the shortest delay, so that many steps of them
// travel together. The last step of a call sends the rest, which leaves no state in transit.
void Executor::send_bundle(const std::vector<size_t>& receivers, bool last_step) {
  int64_t shortest = std::numeric_limits<int64_t>::max();
  c10::SmallVector<Slot*, 8> senders;
  for (const size_t at : receivers) {
    shortest = std::min(shortest, slots_[at].stage->lag);
    Slot* const sender = slots_[at].sources[0];
    if (!std::exchange(sender->listed, true)) senders.push_back(sender);
  }
  for (Slot* sender : senders) {
    sender->listed = false;
    exchange_.put(*sender->now, *sender->module->part(), sender->stage->spiking);
  }
  if (++bundled_steps_ < shortest && !last_step) return;
  exchange_.swap(*senders[0]->module->part()->communicator);
  for (; bundled_steps_ > 0; --bundled_steps_) {
    for (Slot* sender : senders) {
      if (!sender->gathered) {
        sender->gathered =
            std::make_shared<Signal>(1, batch_, sender->module->part()->whole, root_.placement());
      }
      exchange_.get(*sender->gathered, sender->stage->spiking);
    }
    for (const size_t at : receivers) slots_[at].module->absorb(slots_[at].sources[0]->gathered);
  }
}

}  // namespace snn
