// Opt-in, as a part of neuron_kernel.h: the forward loops. Highway reads this file once per target.
#if defined(SNN_MODULES_NEURON_FORWARD_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SNN_MODULES_NEURON_FORWARD_INL_H
#undef SNN_MODULES_NEURON_FORWARD_INL_H
#else
#define SNN_MODULES_NEURON_FORWARD_INL_H
#endif

#include "snn/modules/neuron_lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// One step of one sample: where its rows are, and how its neurons fire.
template <class Model>
struct Row {
  static constexpr int kStates = Model::states.size(), kPorts = Model::ports.size();

  Model model;
  Firing firing;
  int64_t width, slots;
  bool replays;
  float* state[kStates];
  const float* inputs[kPorts];
  int64_t input_masks[kPorts];  // 0 makes a silent port read one vector of zeros throughout
  float *wait, *saved, *output;
  const float* offset;
  int64_t input_ahead, saved_ahead;
  float* probe;
  NormAndNoise midway;
  Pack zero = 0.0;  // the bits of each v - v, which is 0 only if v is finite

  Row(const Model& equations, const NeuronPass& pass, int64_t t, int64_t b, int64_t first)
      : model(equations),
        firing(pass.firing),
        width(pass.width),
        slots(pass.slots),
        replays(Model::differentiable && pass.replays),
        input_ahead(pass.input_reader ? 0 : fetch_distance(pass, pass.inputs[0].step_stride)),
        saved_ahead(fetch_distance(pass, pass.batch * slots * width)),
        probe(pass.midway.probe ? pass.midway.probe + b * width : nullptr),
        midway(pass, b, first) {
    static constexpr float kSilence[kLanes] = {};
    const int64_t row = t * pass.batch + b;
    for (int k = 0; k < kStates; ++k) state[k] = pass.state[k] + b * width;
    for (int k = 0; k < kPorts; ++k) {
      const auto& input = pass.inputs[k];
      inputs[k] = input.data ? input.data + t * input.step_stride + b * width : kSilence;
      input_masks[k] = input.data ? -1 : 0;
    }
    if (pass.input_reader) {
      inputs[0] = (*pass.input_reader)(row);
      input_masks[0] = -1;
    }
    wait = pass.wait ? pass.wait + b * width : nullptr;
    saved = pass.saved ? pass.saved + row * slots * width : nullptr;
    output = pass.output ? pass.output + row * width : nullptr;
    offset = pass.offset;
  }

  template <bool kFull>
  void load(Pack* x, Pack* in, Lanes<kFull> lanes) const {
    for (int k = 0; k < kStates; ++k) x[k] = lanes.load(state[k]);
    for (int k = 0; k < kPorts; ++k) {
      in[k] = Lanes<kFull>{lanes.first & input_masks[k], lanes.count}.load(inputs[k]);
    }
  }

  template <bool kFull>
  void show_membrane(const Pack* parameters, Lanes<kFull> lanes) const {
    Pack x[kStates], in[kPorts];
    load(x, in, lanes);
    const Pack before = x[0];
    model.integrate(parameters, x, in);
    lanes.store(wait ? where(lanes.load(wait) > 0.0, before, x[0]) : x[0], probe);
  }

  // Returns who fired.
  template <bool kFull>
  Mask step(const Pack* parameters, Lanes<kFull> lanes) {
    Pack x[kStates], in[kPorts], membrane = 0.0;
    load(x, in, lanes);
    Cell<Pack> cell{parameters, x, in};
    if (firing.refractory > 0) cell.wait = lanes.load(wait);
    if (firing.homeostatic) cell.offset = lanes.load(offset);
    if (saved) {
      lanes.fetch(inputs[0], input_ahead);
      lanes.fetch(saved, saved_ahead);
    }
    for (int k = 0; k < kStates && saved && replays; ++k) {
      if (k > 0) lanes.fetch(saved + k * width, saved_ahead);
      lanes.store(x[k], saved + k * width);
    }
    const PackMask fired = step_cell(model, firing, cell, [&]() HWY_ATTR {
      membrane = midway.apply(x[0], lanes);
      if (!saved || replays) return;
      for (int k = 0; k < std::max(Model::saved, 1); ++k) lanes.store(x[k], saved + k * width);
    });
    for (int k = 0; k < kStates; ++k) lanes.store(x[k], state[k]);
    const Pack v = kFull ? x[0] : lanes.load(state[0]);
    zero = hn::Or(zero.raw, hn::Sub(v.raw, v.raw));
    if (firing.refractory > 0) lanes.store(cell.wait, wait);
    if (saved && firing.saves_margin()) lanes.store(cell.margin, saved + (slots - 1) * width);
    if (output)
      lanes.store(firing.output == Firing::Output::membrane ? membrane : cell.output, output);
    return fired.raw;
  }
};

// The loops that most of the time goes into are compiled without the tests that they never need.
// All but `general` give spikes above the threshold, without noise. `refractory` has no norm and
// saves nothing, and the other two have no refractory period or homeostasis. In `refractory` and
// `untimed`, all neurons share their parameters.
enum class Loop : uint8_t { general, refractory, untimed, varied };

// Steps the whole vectors of neurons `[begin, end)`. Appends their spikes to `index`, and returns
// its new end.
template <class Model, Loop kLoop>
[[gnu::flatten]] int32_t* whole_vectors(Row<Model>& shared, Parameters<Model>& parameters,
                                        int64_t begin, int64_t end, int32_t* index) {
  Row<Model> row = shared;  // copies, which no store can alias
  Pack fixed[Parameters<Model>::kCount];
  if (kLoop != Loop::general) {
    for (int k = 0; k < Model::parameter_count; ++k) fixed[k] = parameters.values[k];
    row.firing.output = Firing::Output::spikes;
    row.firing.fires = true;
    row.firing.inclusive = false;
    row.output = nullptr;
    row.midway.normal = nullptr;
  }
  if (kLoop == Loop::refractory) {
    row.firing.refractory = std::max(row.firing.refractory, 1);
    row.saved = nullptr;
    row.midway.scale.data = nullptr;
  }
  if (kLoop == Loop::untimed || kLoop == Loop::varied) {
    row.firing.surrogate = Firing::Surrogate::arctan;
    row.firing.refractory = 0;
    row.firing.homeostatic = false;
  }
  for (int64_t n = begin; n + kLanes <= end; n += kLanes) {
    if (kLoop == Loop::general) parameters.advance();
    if (kLoop == Loop::varied) parameters.load_each(n, fixed);
    const Mask fired =
        row.step(kLoop == Loop::general ? parameters.values : fixed, Lanes<true>{n, kLanes});
    // Neurons with a refractory period fire seldom enough for this branch to be predicted.
    if (kLoop == Loop::refractory && HWY_LIKELY(hn::AllFalse(Floats(), fired))) continue;
    if (!row.output) index += list_lanes(fired, n, index);
  }
  shared.zero = row.zero;
  shared.midway.scale.at = row.midway.scale.at;
  shared.midway.sigma.at = row.midway.sigma.at;
  return index;
}

template <class Model>
[[gnu::flatten, gnu::noinline]] int32_t* last_lanes(Row<Model>& row, Parameters<Model>& parameters,
                                                    int32_t* index) {
  const int64_t count = row.width % kLanes, first = row.width - count;
  parameters.per_channel ? parameters.advance() : parameters.load_each(first, parameters.values);
  const Mask fired = row.step(parameters.values, Lanes<false>{first, count});
  if (row.output) return index;
  return index + list_lanes(hn::And(fired, hn::FirstN(Floats(), count)), first, index);
}

template <class Model>
void forward_share(const Model& model, const NeuronPass& pass, const NeuronShare& share) {
  const auto [first_sample, end_sample, begin, end, counts, stride] = share;
  Parameters<Model> parameters(pass, begin);
  const Firing& firing = pass.firing;
  auto loop = whole_vectors<Model, Loop::general>;
  if constexpr (kWide) {
    const bool plain =
        !pass.output && firing.fires && !firing.inclusive && !pass.midway.noise.normal;
    if (plain && parameters.varying_count == 0) {
      if (pass.wait && !pass.saved && !pass.scale.data)
        loop = whole_vectors<Model, Loop::refractory>;
      if (!firing.saves_margin()) loop = whole_vectors<Model, Loop::untimed>;
    } else if (plain && !parameters.per_channel && !firing.saves_margin()) {
      if constexpr (Model::differentiable) loop = whole_vectors<Model, Loop::varied>;
    }
  }
  const int64_t together = samples_together(pass);
  for (int64_t group = first_sample; group < end_sample; group += together) {
    for (int64_t t = 0; t < pass.steps; ++t) {
      if (pass.before_step) (*pass.before_step)(t, group, std::min(group + together, end_sample));
      for (int64_t b = group; b < std::min(group + together, end_sample); ++b) {
        Row<Model> row(model, pass, t, b, begin);
        parameters.rewind();
        int32_t* const first =
            pass.output ? nullptr : pass.spikes[t * pass.batch + b].index + begin;
        if (first && t + 1 < pass.steps) {
          for (const int line : {0, 16, 32})
            __builtin_prefetch(first + pass.batch * pass.spikes.stride + line);
        }
        int32_t* last = end - begin >= kLanes ? loop(row, parameters, begin, end, first) : first;
        if (end % kLanes) last = last_lanes(row, parameters, last);
        if (first) counts[t * stride + b] = static_cast<int32_t>(last - first);
        if (HWY_UNLIKELY(!hn::AllTrue(Floats(), hn::Eq(row.zero.raw, hn::Zero(Floats())))))
          note_non_finite(pass, t);
      }
    }
  }
}

template <class Model>
[[gnu::flatten]] void probe_samples(const Model& model, const NeuronPass& pass, int64_t begin,
                                    int64_t end) {
  Parameters<Model> parameters(pass, 0);
  for (int64_t b = begin; b < end; ++b) {
    const Row<Model> row(model, pass, 0, b, 0);
    parameters.rewind();
    for (int64_t n = 0; n < row.width; n += kLanes) {
      parameters.advance();
      row.show_membrane(parameters.values, Lanes<false>{n, row.width - n});
    }
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
