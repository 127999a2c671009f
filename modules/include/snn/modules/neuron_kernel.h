// Opt-in: compiles neuron models into fused loops for every SIMD target. It needs Highway, and a
// source file of its own, which the CMake function `snn_add_neuron` writes:
//
//     #include "my_model.h"
//     #include <snn/modules/neuron_kernel.h>
//     SNN_COMPILE_NEURON(MyModel);
//
// Highway reads this file once per target, so it has no include guard.

#include <algorithm>

#include "snn/core/simd.h"
#include "snn/modules/derivative.h"

#ifndef SNN_NEURON_SHARE
#define SNN_NEURON_SHARE
namespace snn::cpu {

// One thread's work: neurons `[begin, end)` of some samples. The spikes of step t and sample b
// start at position `begin` of their list, and their number goes to `counts[t * stride + b]`.
struct NeuronShare {
  int64_t first_sample, end_sample, begin, end;
  int32_t* counts;
  int64_t stride;
};

// Threads divide the samples or, where there are fewer of those, a large population.
void share_neurons(const NeuronPass& pass, const std::function<void(const NeuronShare&)>& work);

// So many samples take each step together: their rows are adjacent, and their state stays in cache.
// A hook uses its weights once for all of them.
inline int64_t samples_together(const NeuronPass& pass) {
  if (pass.before_step) return pass.width > 256 ? 48 : 12;
  return pass.width > 2048 ? 1 : pass.width > 512 ? 4 : 8;
}

// How far ahead memory is fetched: along a long row, and otherwise to the sample's next step.
inline int64_t fetch_distance(const NeuronPass& pass, int64_t to_next_step) {
  return pass.width > 2048 ? 512 : to_next_step;
}

}  // namespace snn::cpu
#endif

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "snn/modules/neuron_kernel.h"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>
// After highway.h:
#include <hwy/contrib/math/math-inl.h>

#include "snn/core/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// A model is compiled for no target in particular, and calls these. Their own copy constructors
// make every target pass them the same way, in case such a call is not inlined.
struct Pack {
  hn::Vec<Floats> raw;

  Pack() {}  // NOLINT(modernize-use-equals-default): a default one would lack the target
  Pack(double value) : raw(hn::Set(Floats(), static_cast<float>(value))) {}
  Pack(hn::Vec<Floats> lanes) : raw(lanes) {}
  Pack(const Pack& other) : raw(other.raw) {}  // NOLINT(modernize-use-equals-default)
  Pack& operator=(const Pack& other) = default;
};

struct PackMask {
  hn::Mask<Floats> raw;

  PackMask(hn::Mask<Floats> lanes) : raw(lanes) {}
  PackMask(const PackMask& other) : raw(other.raw) {}  // NOLINT(modernize-use-equals-default)
};

inline Pack operator+(const Pack& a, const Pack& b) { return hn::Add(a.raw, b.raw); }
inline Pack operator-(const Pack& a, const Pack& b) { return hn::Sub(a.raw, b.raw); }
inline Pack operator*(const Pack& a, const Pack& b) { return hn::Mul(a.raw, b.raw); }
inline Pack operator/(const Pack& a, const Pack& b) { return hn::Div(a.raw, b.raw); }
inline Pack operator-(const Pack& a) { return hn::Neg(a.raw); }
inline PackMask operator>(const Pack& a, const Pack& b) { return hn::Gt(a.raw, b.raw); }
inline PackMask operator>=(const Pack& a, const Pack& b) { return hn::Ge(a.raw, b.raw); }
inline PackMask operator<(const Pack& a, const Pack& b) { return hn::Lt(a.raw, b.raw); }
inline PackMask operator<=(const Pack& a, const Pack& b) { return hn::Le(a.raw, b.raw); }
inline Pack min(const Pack& a, const Pack& b) { return hn::Min(a.raw, b.raw); }
inline Pack max(const Pack& a, const Pack& b) { return hn::Max(a.raw, b.raw); }
inline Pack abs(const Pack& a) { return hn::Abs(a.raw); }
inline Pack exp(const Pack& a) { return hn::Exp(Floats(), min(a, 88.0).raw); }
inline Pack where(const PackMask& mask, const Pack& yes, const Pack& no) {
  return hn::IfThenElse(mask.raw, yes.raw, no.raw);
}

// The neurons `[first, first + count)` of a row. Only the last of a row is not `kFull`.
template <bool kFull>
struct Lanes {
  int64_t first, count;

  Pack load(const float* row) const { return load_some(row + first, kFull ? kLanes : count); }
  // Not inlined, a function that only prefetches counts as having no effect.
  HWY_INLINE void fetch(const float* row, int64_t ahead) const {
    __builtin_prefetch(row + (first + ahead));
  }
  void store(const Pack& value, float* row) const {
    store_some(value.raw, row + first, kFull ? kLanes : count);
  }
};

// Reads a table a vector at a time, from neuron `first` on.
struct Cursor {
  const float* data = nullptr;
  int64_t period = 1, stride = 0, start = 0, at = 0;

  Cursor() = default;
  Cursor(NeuronPass::Table table, int64_t first)
      : data(table.data),
        period(table.period),
        stride(kLanes % period),
        start(first % period),
        at(start) {}

  // The present vector of another table of the same period.
  Pack of(const float* table) const { return hn::LoadU(Floats(), table + at); }
  Pack next() {
    const Pack value = of(data);
    at += stride;
    if (at >= period) at -= period;
    return value;
  }
};

// A model's parameters: loaded once where all neurons share them, and otherwise for each vector.
template <class Model>
struct Parameters {
  static constexpr int kCount = std::max<int>(Model::parameter_count, 1);
  Pack values[kCount];
  Cursor cursors[kCount];
  int varying[kCount] = {};
  int varying_count = 0;
  // Unless some are per channel, the vector at neuron n starts at `tables[k] + (n & masks[k])`.
  const float* tables[kCount] = {};
  int64_t masks[kCount] = {};
  bool per_channel = false;

  Parameters(const NeuronPass& pass, int64_t first) {
    for (int k = 0; k < Model::parameter_count; ++k) {
      values[k] = hn::Set(Floats(), pass.parameters[k].data[0]);
      tables[k] = pass.parameters[k].data;
      if (pass.parameters[k].period == 1) continue;
      masks[k] = -1;
      per_channel |= pass.parameters[k].period != pass.width;
      cursors[varying_count] = Cursor(pass.parameters[k], first);
      varying[varying_count++] = k;
    }
  }
  void rewind() {
    for (int i = 0; i < varying_count; ++i) cursors[i].at = cursors[i].start;
  }
  void advance() {
    for (int i = 0; i < varying_count; ++i) values[varying[i]] = cursors[i].next();
  }
  void load_each(int64_t n, Pack* to) const {
    HWY_UNROLL(24)
    for (int k = 0; k < Model::parameter_count; ++k)
      to[k] = hn::LoadU(Floats(), tables[k] + (n & masks[k]));
  }
};

// A norm and noise on the membranes of one sample. Their tables all have a period of the channels,
// but for a sigma that all neurons share.
struct NormAndNoise {
  Cursor scale, sigma;
  const float *shift, *normal;
  float gain;

  NormAndNoise(const NeuronPass& pass, int64_t b, int64_t first)
      : shift(pass.shift.data), normal(pass.midway.noise.normal), gain(pass.midway.noise.gain) {
    if (pass.scale.data) scale = Cursor(pass.scale, first);
    if (!normal) return;
    normal += b * pass.width;
    sigma = Cursor(pass.midway.noise.sigma, first);
    sigma.data += b * pass.midway.noise.sigma_stride;
  }

  // Changes `v`, and returns what it was before the noise. Vectors come in their order.
  template <bool kFull>
  Pack apply(Pack& v, Lanes<kFull> lanes) {
    if (scale.data) {
      const Pack offset = scale.of(shift);
      v = v * scale.next() + offset;
    }
    const Pack quiet = v;
    if (normal) v = v + Pack(hn::Set(Floats(), gain)) * sigma.next() * lanes.load(normal);
    return quiet;
  }
};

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

// `plain` is for spikes from neurons that share their parameters, and have the default surrogate,
// no norm and no saved margin. `replay` derives its gradients, from the state before each step.
enum class BackwardLoop : uint8_t { plain, general, replay };

// One step of one sample, going backward.
template <class Model, BackwardLoop kLoop>
struct BackwardRow {
  static constexpr int kStates = Model::states.size(), kPorts = Model::ports.size();
  static constexpr bool kPlain = kLoop == BackwardLoop::plain;

  const Model& model;
  const NeuronPass& pass;
  int64_t sample, row;  // where they start, in arrays of one step and of all
  int64_t ahead, saved_ahead;
  const float *saved, *output_gradient, *inputs[kPorts];
  NormAndNoise midway;

  BackwardRow(const Model& equations, const NeuronPass& arrays, int64_t t, int64_t b)
      : model(equations),
        pass(arrays),
        sample(b * pass.width),
        row(t * pass.batch * pass.width + sample),
        ahead(fetch_distance(pass, -pass.batch * pass.width)),
        saved_ahead(fetch_distance(pass, -pass.batch * pass.width * pass.slots)),
        saved(pass.saved + row * pass.slots),
        midway(pass, b, 0) {
    const auto start = [&](const NeuronPass::Rows& rows) {
      return rows.data ? rows.data + t * rows.step_stride + sample : nullptr;
    };
    output_gradient = pass.gradient_reader ? (*pass.gradient_reader)(t * pass.batch + b)
                                           : start(pass.output_gradient);
    for (int k = 0; k < kPorts; ++k) inputs[k] = start(pass.inputs[k]);
  }

  template <bool kFull>
  void step(const Pack* parameters, Lanes<kFull> lanes) {
    const int64_t width = pass.width;
    const auto load = [&](const float* values)
                          HWY_ATTR { return values ? lanes.load(values) : Pack(0.0); };
    Pack x[kStates], g[kStates], g_in[kPorts];
    for (int k = 0; k < kStates; ++k) g[k] = lanes.load(pass.state[k] + sample);
    Cell<Pack> cell{parameters, x, nullptr};
    cell.output = load(output_gradient);
    lanes.fetch(saved, saved_ahead);
    if (pass.output_gradient.step_stride != 0) lanes.fetch(output_gradient, ahead);
    if (pass.firing.saves_margin()) {
      cell.margin = lanes.load(saved + (pass.slots - 1) * width);
      if (pass.slopes) cell.slope = lanes.load(pass.slopes + row);
    }
    const NeuronPass::Midway& norm = pass.midway;
    const Cursor tables = midway.scale;
    const auto through_norm = [&]() HWY_ATTR {
      if (kPlain) return;
      if (norm.probe) lanes.store(g[0], norm.probe + sample);
      if (!tables.data) return;
      g[0] = g[0] * tables.of(tables.data);
      if (!norm.slope.data) return;
      const Pack centred = lanes.load(norm.membrane + sample) - tables.of(norm.mean.data);
      g[0] = g[0] + tables.of(norm.slope.data) * centred + tables.of(norm.bias.data);
    };
    if constexpr (kLoop == BackwardLoop::replay) {
      Pack start[kStates], in[kPorts], g_p[Parameters<Model>::kCount];
      for (int k = 0; k < kStates; ++k) start[k] = lanes.load(saved + k * width);
      for (int k = 0; k < kPorts; ++k) in[k] = load(inputs[k]);
      for (int k = 1; k < kStates; ++k) lanes.fetch(saved + k * width, saved_ahead);
      if (inputs[0]) lanes.fetch(inputs[0], ahead);
      if (pass.input_gradients[0]) lanes.fetch(pass.input_gradients[0] + row, ahead);
      cell.start = start;
      cell.in = in;
      cell.learned = pass.learned;
      cell.g_p = g_p;
      snn::detail::replay_cell(model, pass.firing, cell);
      midway.apply(x[0], lanes);
      snn::detail::derive_cell_backward(model, pass.firing, cell, g, g_in, through_norm);
      if (norm.probe) return;
      HWY_UNROLL(24)
      for (int k = 0; k < Model::parameter_count; ++k) {
        if ((pass.learned >> k & 1U) == 0) continue;
        float* sums = pass.parameter_gradients[k] + sample;
        lanes.store(lanes.load(sums) + g_p[k], sums);
      }
    } else {
      for (int k = 0; k < Model::saved; ++k) x[k] = lanes.load(saved + k * width);
      step_cell_backward(model, pass.firing, cell, g, g_in, through_norm);
      if (!kPlain && tables.data) midway.scale.next();
      if (!kPlain && norm.probe) return;
    }
    for (int k = 0; k < kStates; ++k) lanes.store(g[k], pass.state[k] + sample);
    for (int k = 0; k < kPorts; ++k) {
      if (pass.input_gradients[k]) lanes.store(g_in[k], pass.input_gradients[k] + row);
    }
  }
};

template <class Model, BackwardLoop kLoop>
[[gnu::flatten]] void backward_rows(const Model& shared_model, const NeuronPass& shared_pass,
                                    int64_t begin, int64_t end) {
  constexpr bool kPlain = kLoop == BackwardLoop::plain;
  const Model model = shared_model;  // copies, which no store can alias
  NeuronPass pass = shared_pass;
  if (kPlain) {
    pass.firing.output = Firing::Output::spikes;
    pass.firing.fires = true;
    pass.firing.refractory = 0;
    pass.firing.homeostatic = false;
    pass.firing.surrogate = Firing::Surrogate::arctan;
    pass.scale.data = pass.midway.noise.normal = nullptr;
  }
  const int64_t width = pass.width;
  Parameters<Model> parameters(pass, 0);
  Pack values[Parameters<Model>::kCount];
  for (int k = 0; k < Model::parameter_count; ++k) values[k] = parameters.values[k];
  for (int64_t first = begin, together = samples_together(pass); first < end; first += together) {
    const int64_t last = std::min(first + together, end);
    for (int64_t t = pass.steps - 1, b = first; t >= 0; b + 1 < last ? ++b : (--t, b = first)) {
      if (pass.before_step && b == first) (*pass.before_step)(t, first, last);
      BackwardRow<Model, kLoop> row(model, pass, t, b);
      parameters.rewind();
      int64_t n = 0;
      for (; kPlain && n + kLanes <= width; n += kLanes) row.step(values, Lanes<true>{n, kLanes});
      // The other steps are long, so one copy of them serves for the last lanes too.
      for (; n < width; n += kLanes) {
        if (!kPlain && parameters.per_channel) {
          parameters.advance();
          for (int k = 0; k < Model::parameter_count; ++k) values[k] = parameters.values[k];
        } else if (!kPlain) {
          parameters.load_each(n, values);
        }
        row.step(values, Lanes<false>{n, width - n});
      }
    }
  }
}

template <class Model>
void backward_samples(const Model& model, const NeuronPass& pass, int64_t begin, int64_t end) {
  if constexpr (Model::differentiable) {
    if (pass.replays) return backward_rows<Model, BackwardLoop::replay>(model, pass, begin, end);
  }
  if constexpr (Model::saved >= 0 && kWide) {
    const Firing& firing = pass.firing;
    const bool shared = std::all_of(pass.parameters, pass.parameters + Model::parameter_count,
                                    [](const NeuronPass::Table& p) { return p.period == 1; });
    if (shared && firing.fires && firing.output == Firing::Output::spikes &&
        firing.surrogate == Firing::Surrogate::arctan && !firing.saves_margin() &&
        !pass.scale.data && !pass.midway.probe) {
      return backward_rows<Model, BackwardLoop::plain>(model, pass, begin, end);
    }
  }
  if constexpr (Model::saved >= 0)
    backward_rows<Model, BackwardLoop::general>(model, pass, begin, end);
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

template <class Model>
void run_forward(const Model& model, const NeuronPass& pass) {
  if (pass.midway.probe) {
    const auto probe = SNN_DISPATCH(probe_samples<Model>);
    return parallel_for(pass.batch, pass.width,
                        [&](int64_t begin, int64_t end) { probe(model, pass, begin, end); });
  }
  const auto kernel = SNN_DISPATCH(forward_share<Model>);
  const auto work = [&](const NeuronShare& share) { kernel(model, pass, share); };
  share_neurons(pass, std::cref(work));
}

template <class Model>
void run_backward(const Model& model, const NeuronPass& pass) {
  if constexpr (Model::saved >= 0 || Model::differentiable) {
    const auto kernel = SNN_DISPATCH(backward_samples<Model>);
    const bool heavy = pass.replays || pass.gradient_reader || pass.before_step;
    parallel_for(pass.batch, pass.steps * (pass.width + 50) * (heavy ? 6 : 1),
                 [&](int64_t begin, int64_t end) { kernel(model, pass, begin, end); });
  }
}

}  // namespace snn::cpu

template <class Model>
void snn::FusedKernel<Model>::forward(const Model& model, const NeuronPass& pass) {
  cpu::run_forward(model, pass);
}

template <class Model>
void snn::FusedKernel<Model>::backward(const Model& model, const NeuronPass& pass) {
  cpu::run_backward(model, pass);
}

#define SNN_COMPILE_NEURON(...) template struct snn::FusedKernel<__VA_ARGS__>
#endif
