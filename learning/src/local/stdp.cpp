#include "snn/learning/stdp.h"

#include "determinism.h"
#include "precision.h"
#include "rule_math.h"
#include "transfers.h"

namespace snn {

bool STDP::check() const {
  if (options.mu() > 0 && !(options.w_min() && options.w_max())) {
    throw OptionError({"mu"}, "needs w_min and w_max");
  }
  return true;
}

void STDP::update() {
  on_pre(pre_spikes(), post_trace()->signal(), -options.a_minus(), options.mu());
  on_post(pre_trace()->signal(), post_spikes(), options.a_plus(), options.mu());
}

void TripletSTDP::observe() {
  const NeuronImpl& post = *synapses().post;
  const auto advance = [&](Trace& slow, Signal& spikes, SignalPtr& triplets) {
    slow.fade(spikes, post.dt());
    product(spikes, slow.signal(), triplets);
    slow.absorb(spikes, 0);
  };
  advance(slow_pre_, pre_spikes(), pre_triplets_);
  advance(slow_post_, post_spikes(), post_triplets_);
}

void TripletSTDP::update() {
  on_pre(pre_spikes(), post_trace()->signal(), -options.a2_minus());
  on_pre(*pre_triplets_, post_trace()->signal(), -options.a3_minus());
  on_post(pre_trace()->signal(), post_spikes(), options.a2_plus());
  on_post(pre_trace()->signal(), *post_triplets_, options.a3_plus());
}

WindowSTDPOptions& WindowSTDPOptions::sample_window(const std::function<double(double)>& change,
                                                    double span, double dt) {
  std::vector<double> samples;
  const int64_t reach = std::llround(span / dt);
  for (int64_t k = -reach; k <= reach; ++k) samples.push_back(change(static_cast<double>(k) * dt));
  return window(std::move(samples));
}

TraceOptions WindowSTDP::memory() const {
  const auto size = std::ssize(options.window());
  if (size % 2 == 0)
    throw OptionError({"window"}, concat("needs an odd number of values, not ", size));
  return options.nearest() ? TraceOptions().times(true) : TraceOptions().history(size / 2 + 1);
}

void WindowSTDP::observe() {
  const NeuronImpl& post = *synapses().post;
  pre_memory_.advance(pre_spikes(), post.dt(), post.clock().step - 1);
  post_memory_.advance(post_spikes(), post.dt(), post.clock().step - 1);
}

// For each neuron, the window summed over its recent spikes. `direction` is the sign of
// t_post - t_pre. A simultaneous pair counts once, at the postsynaptic spike.
Signal& WindowSTDP::weighted(const Trace& trace, const Signal& like, int64_t direction,
                             SignalPtr& scratch) {
  const int64_t reach = std::ssize(options.window()) / 2;
  const Placement wide = placement().wide();
  if (!window_.defined() || Placement{window_.device(), window_.scalar_type()} != wide) {
    const Tensor whole = at::tensor(options.window(), at::kDouble);
    const Tensor halves = at::zeros({2, reach + 2}, at::kDouble);  // by age; the last is for older
    halves[0].slice(0, 1, reach + 1).copy_(whole.slice(0, 0, reach).flip(0));
    halves[1].slice(0, 0, reach + 1).copy_(whole.slice(0, reach));
    window_ = upload(halves.to(wide.dtype), wide.device);
  }
  const Tensor by_age = window_[direction > 0];
  Tensor sum;
  if (options.nearest()) {
    const Tensor age = (synapses().post->clock().step - 1 - trace.last_spike).clamp_max(reach + 1);
    sum = by_age.take(age.masked_fill(trace.last_spike < 0, reach + 1));
  } else {
    sum = widened(trace.recent).movedim(1, -1).matmul(by_age.slice(0, 0, reach + 1));
  }
  Signal& result = shaped_like(like, scratch);
  result.assign(sum.unsqueeze(0));
  return result;
}

void WindowSTDP::update() {
  Signal &pre = pre_spikes(), &post = post_spikes();
  if (!pre.native() || pre.activity())
    on_pre(pre, weighted(post_memory_, post, -1, post_factor_), 1);
  if (!pre.native() || post.activity())
    on_post(weighted(pre_memory_, pre, 1, pre_factor_), post, 1);
}

void Hebb::update() {
  if (const auto group = options.neurons_per_class()) {
    if (!has_target()) return;
    const double share = static_cast<double>(*group) / static_cast<double>(post_spikes().width());
    on_pre(pre_spikes(), class_error(*group, share, teacher_), options.lr());
  } else {
    on_post(pre_spikes(), post_spikes(), options.lr());
  }
  on_post(pre_trace()->signal(), post_spikes(), options.pre_post());
  on_pre(pre_spikes(), post_trace()->signal(), options.post_pre());
}

Tensor FedeSTDP::change(const Tensor& potentiation, const Tensor& depression) const {
  const Tensor k = widened(synapses().connection->weight) - options.w_init();
  return options.lr() * ((-k).exp() * potentiation - k.exp() * depression);
}

void FedeSTDP::update() {
  if (options.gated()) return post_spikes().native() ? update_fired() : update_fired_tensors();
  const ConnectionLayerImpl& link = *synapses().connection;
  const Tensor x = widened(pre_trace()->value), most = x.max();
  const Tensor h = at::where(most > 0, x / most, 0.0);
  const Tensor all = (most > 0) * at::ones_like(widened(post_spikes())[0]) / divisor(x.size(0));
  add(change(correlation(link, h.exp() - options.a(), all),
             correlation(link, (1 - h).exp() - options.a(), all)));
}

void FedeSTDP::update_fired() {
  ConnectionLayerImpl& link = *synapses().connection.ptr();
  Signal &spikes = post_spikes(), &trace = pre_trace()->signal();
  if (spikes.activity() == 0) return;
  const auto* w = link.weight.const_data_ptr<float>();
  const bool* mask = link.mask.defined() ? link.mask.const_data_ptr<bool>() : nullptr;
  const int64_t filters = spikes.width() / link.sharing();
  const auto a = static_cast<float>(options.a()), w_init = static_cast<float>(options.w_init());
  const double reduced = divisor(spikes.batch()) == 1 ? 1 : static_cast<double>(spikes.batch());
  for (int64_t b = 0; b < spikes.batch(); ++b) {
    const float* x = trace.data() + b * trace.width();
    const auto row = spikes.events()[b];
    fired_.assign(filters, 0);
    for (int32_t e = 0; e < row.count; ++e) ++fired_[row.index[e] % filters];
    for (int32_t e = 0; e < row.count; ++e) {
      const Fan fan = link.incoming(row.index[e]);
      float most = 0;
      for (int64_t k = 0; k < fan.count; ++k) {
        if (!mask || mask[fan.slot(k)]) most = std::max(most, x[fan.partner(k)]);
      }
      const float rate =
          static_cast<float>(options.lr() / reduced) / fired_[row.index[e] % filters];
      for (int64_t k = 0; most > 0 && k < fan.count; ++k) {
        const float h = x[fan.partner(k)] / most, growth = std::exp(w[fan.slot(k)] - w_init);
        stage(fan.slot(k), rate * ((std::exp(h) - a) / growth - (std::exp(1 - h) - a) * growth));
      }
    }
  }
  commit();
}

void FedeSTDP::update_fired_tensors() {
  ConnectionLayerImpl& link = *synapses().connection.ptr();
  Signal &spikes = post_spikes(), &trace = pre_trace()->signal();
  const std::pair shapes(trace.shape(), spikes.shape());
  if (!table_.defined() || table_.device() != placement().device || table_shapes_ != shapes) {
    table_shapes_ = shapes;
    std::vector<int64_t> rows, starts = {0};
    for (int64_t target = 0; target < spikes.width(); ++target) {
      const Fan fan = link.incoming(target);
      for (int64_t k = 0; k < fan.count; ++k)
        rows.insert(rows.end(), {fan.slot(k), fan.partner(k), target});
      starts.push_back(starts.back() + fan.count);
    }
    table_ = upload(at::tensor(rows, at::kLong).view({-1, 3}).t().contiguous(), placement().device);
    target_starts_ = upload(at::tensor(starts, at::kLong), placement().device);
  }
  const Tensor slot = table_[0], axon = table_[1], target = table_[2];
  const auto memory = [](const Tensor& weights) {
    return weights.as_strided({weights.numel()}, {1});
  };
  const Tensor exists = memory(link.existing()).index_select(0, slot);
  const Tensor potentiation = at::zeros_like(widened(link.weight)),
               depression = at::zeros_like(potentiation);
  const double reduced = divisor(spikes.batch()) == 1 ? 1 : static_cast<double>(spikes.batch());
  for (int64_t b = 0; b < spikes.batch(); ++b) {
    const Tensor fired = to_rows(widened(spikes)[0][b], spikes.shape()).view({link.sharing(), -1});
    const Tensor share = (fired / fired.sum(0).clamp_min(1) / reduced).view(-1);
    const Tensor x = to_rows(widened(trace)[0][b], trace.shape()).index_select(0, axon) * exists;
    const Tensor most =
        at::segment_reduce(x, "max", {}, {}, target_starts_, 0, /*unsafe=*/true, /*initial=*/0)
            .index_select(0, target);
    const Tensor h = at::where(most > 0, x / most, 0.0),
                 weight = share.index_select(0, target) * (most > 0);
    const bool in_order = exact_on_device(link);
    add_at(memory(potentiation), 0, slot, weight * (h.exp() - options.a()), in_order);
    add_at(memory(depression), 0, slot, weight * ((1 - h).exp() - options.a()), in_order);
  }
  add(change(potentiation, depression));
}

SNN_REGISTER(rule_types(), STDP, "STDP", "pair STDP: additive, weight-dependent or nearest-spike",
             R"({"w_min": -1, "w_max": 1, "normalize": 2, "normalize_every": 3})");
SNN_REGISTER(rule_types(), TripletSTDP, "TripletSTDP", "STDP from pairs and triplets of spikes");
SNN_REGISTER(rule_types(), WindowSTDP, "WindowSTDP", "STDP from spike times, with any window",
             R"({"window": [-0.01, -0.02, 0.03, 0.02, 0.01]})");
SNN_REGISTER(rule_types(), Hebb, "Hebb", "strengthens synapses whose two ends fire together",
             R"({"pre_post": 0.01})");
SNN_REGISTER(rule_types(), FedeSTDP, "FedeSTDP", "the self-limiting STDP of Paredes-Valles et al.",
             R"({"lr": 0.01})");

}  // namespace snn
