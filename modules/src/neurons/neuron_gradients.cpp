// How a population's backward step gets onto the tape, or into a rule's history.
#include "neurons/neuron_gradients.h"

#include "cpu/event_lists.h"
#include "internals.h"
#include "neurons/learned_constants.h"

namespace snn {
namespace {

Tensor sum_of_steps(const Tensor& values, const Shape& shape) {
  Signal steps(values, {});
  const float* const rows = steps.data();
  const Tensor sum = empty_rows({1, steps.batch()}, shape, {});
  cpu::for_spans(sum.numel(), [&, out = sum.mutable_data_ptr<float>(), size = sum.numel()](
                                  int64_t first, int64_t count) {
    constexpr int64_t kCached = 2048;
    for (int64_t at = first; at < first + count; at += kCached) {
      const int64_t part = std::min(kCached, first + count - at);
      std::copy_n(rows + at, part, out + at);
      for (int64_t t = 1; t < steps.steps(); ++t)
        cpu::add_rows(out + at, rows + t * size + at, part, out + at);
    }
  });
  return sum;
}

}  // namespace

bool NeuronImpl::records(Ports inputs) const {
  Tape* recorder = tape();
  if (!recorder) return false;
  bool learns = norm && !norm->frozen();
  learns |= !frozen() && (learned_ || (by_hand_ && !parameters(false).empty()));
  for (size_t k = 0; k < inputs.size(); ++k) learns |= inputs[k] && inputs[k]->needs_gradient;
  if (!recorder->follows(this, learns)) return false;
  expect_backward_pass();
  return true;
}

bool NeuronImpl::has_backward_pass() const {
  return !settings_.winner_take_all &&
         (by_hand_ || !dynamics_ || dynamics_->saved >= 0 || dynamics_->differentiable);
}

void NeuronImpl::expect_backward_pass() const {
  if (has_backward_pass()) return;
  throw Error(
      label(), settings_.winner_take_all ? " with winner-take-all" : "",
      " has no backward pass; freeze what comes before it, or learn by a local rule",
      settings_.winner_take_all ? "" : ". A model of your own gets one with `differentiable`");
}

bool NeuronImpl::replays() const {
  return dynamics_->saved < 0 || (learned_ && tape() && !frozen());
}

// Without a tape, the executor writes each step's signals over the last one's.
Tensor NeuronImpl::kept(Signal& input) const {
  Signal& source = input.held() ? *input.held() : input;
  const Tensor values = tape() ? tape()->keep(source.tensor()) : source.tensor().clone();
  return values.expand(input.shape().after({input.steps(), input.batch()}));
}

void NeuronImpl::record_backward(Ports inputs, const SignalPtr& output,
                                 detail::NeuronBackward backward) {
  std::vector<SignalPtr> sources;
  for (size_t k = 0; k < inputs.size(); ++k) sources.push_back(inputs[k]);
  output->needs_gradient = true;
  Tape& recorder = *tape();
  const auto chain = learned_ && !frozen() ? learned_->record(recorder) : nullptr;
  recorder.record([key = this, &recorder, sources, output, backward = std::move(backward), chain,
                   states = dynamics_->states.size(), last = !history_, fresh = fresh_,
                   exact = exact(), drawn = fresh_ ? drawn_share_ : Tensor()] {
    detail::NeuronGradients g{.last = last};
    if (const SignalPtr rows = Internals::take_gradient(*output); rows && rows->lazy()) {
      g.lazy_output = rows->reader();
    } else if (rows) {
      g.output = rows->stored_tensor();
    }
    for (size_t k = 0; k < states; ++k) g.state.push_back(recorder.adjoint(key, k));
    for (const SignalPtr& source : sources) g.wanted.push_back(source && source->needs_gradient);
    if (chain) g.parameters = chain->sums(recorder, *output);
    backward(g);
    for (size_t k = 0; k < states; ++k) recorder.adjoint(key, k) = g.state[k];
    if (chain && fresh) chain->add_initial(recorder, g.state, drawn);
    for (size_t k = 0; k < sources.size(); ++k) {
      if (!g.wanted[k]) continue;
      if (const SignalPtr& step = sources[k]->held(); step && step->native() && !exact) {
        step->add_gradient(sum_of_steps(g.inputs[k], step->shape()));
      } else {
        sources[k]->add_gradient(g.inputs[k]);
      }
    }
  });
}

namespace detail {

NeuronHistory::NeuronHistory(NeuronImpl& neurons, std::function<bool()> recording)
    : neurons_(&neurons), recording_(std::move(recording)) {
  if (!neurons.dynamics_) throw Error(neurons.label(), " has no state; use a neuron in its place");
  if (neurons.history_)
    throw Error(neurons.label(), " has such a rule already; destroy that first");
  neurons.expect_backward_pass();
  if (neurons.norm || (neurons.by_hand_ && !neurons.parameters(false).empty())) {
    throw Error(neurons.label(), neurons.norm ? " has a norm" : " has parameters of its own",
                ", which this rule cannot follow; use BPTT, or neurons without");
  }
  neurons.history_ = this;
}

void NeuronHistory::add(int64_t steps, NeuronBackward backward) {
  calls_.emplace_back(steps, std::move(backward));
  steps_ += steps;
}

void NeuronHistory::clear() {
  calls_.clear();
  steps_ = 0;
}

void NeuronHistory::sweep(NeuronGradients& gradients) const {
  const Tensor output = gradients.output;
  std::vector<std::vector<Tensor>> parts(gradients.wanted.size());
  int64_t first = steps_;
  for (auto call = calls_.rbegin(); call != calls_.rend(); ++call) {
    first -= call->first;
    if (output.defined()) gradients.output = output.narrow(0, first, call->first);
    call->second(gradients);
    for (size_t k = 0; k < parts.size(); ++k) parts[k].push_back(gradients.inputs[k]);
  }
  for (size_t k = 0; k < parts.size() && calls_.size() > 1; ++k) {
    std::ranges::reverse(parts[k]);
    if (gradients.wanted[k]) gradients.inputs[k] = at::cat(parts[k]);
  }
}

}  // namespace detail
}  // namespace snn
