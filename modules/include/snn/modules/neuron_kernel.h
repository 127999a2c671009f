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

  Pack next() {
    const Pack value = hn::LoadU(Floats(), data + at);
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
  Cursor scale, shift;

  Row(const Model& equations, const NeuronPass& pass, int64_t t, int64_t b, int64_t first)
      : model(equations),
        firing(pass.firing),
        width(pass.width),
        slots(pass.slots),
        replays(Model::differentiable && pass.replays) {
    static constexpr float kSilence[kLanes] = {};
    const int64_t row = t * pass.batch + b;
    for (int k = 0; k < kStates; ++k) state[k] = pass.state[k] + b * width;
    for (int k = 0; k < kPorts; ++k) {
      const auto& input = pass.inputs[k];
      inputs[k] = input.data ? input.data + t * input.step_stride + b * width : kSilence;
      input_masks[k] = input.data ? -1 : 0;
    }
    wait = pass.wait ? pass.wait + b * width : nullptr;
    saved = pass.saved ? pass.saved + row * slots * width : nullptr;
    output = pass.output ? pass.output + row * width : nullptr;
    offset = pass.offset;
    if (pass.scale.data) scale = Cursor(pass.scale, first);
    if (pass.scale.data) shift = Cursor(pass.shift, first);
  }

  // Returns who fired.
  template <bool kFull>
  Mask step(const Pack* parameters, Lanes<kFull> lanes) {
    Pack x[kStates], in[kPorts];
    for (int k = 0; k < kStates; ++k) x[k] = lanes.load(state[k]);
    for (int k = 0; k < kPorts; ++k) {
      in[k] = Lanes<kFull>{lanes.first & input_masks[k], lanes.count}.load(inputs[k]);
    }
    Cell<Pack> cell{parameters, x, in};
    if (firing.refractory > 0) cell.wait = lanes.load(wait);
    if (firing.homeostatic) cell.offset = lanes.load(offset);
    if (saved && replays) {
      for (int k = 0; k < kStates; ++k) lanes.store(x[k], saved + k * width);
    }
    const PackMask fired = step_cell(model, firing, cell, [&]() HWY_ATTR {
      if (scale.data) x[0] = x[0] * scale.next() + shift.next();
      if (!saved || replays) return;
      for (int k = 0; k < std::max(Model::saved, 1); ++k) lanes.store(x[k], saved + k * width);
    });
    for (int k = 0; k < kStates; ++k) lanes.store(x[k], state[k]);
    if (firing.refractory > 0) lanes.store(cell.wait, wait);
    if (saved && firing.saves_margin()) lanes.store(cell.margin, saved + (slots - 1) * width);
    if (output) lanes.store(cell.output, output);
    return fired.raw;
  }
};

// The loops that most of the time goes into are compiled without the tests that they never need.
// All but `general` give spikes above the threshold. `refractory` has no norm and saves nothing,
// and the other two have no refractory period or homeostasis. In `refractory` and `untimed`, all
// neurons share their parameters.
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
  }
  if (kLoop == Loop::refractory) {
    row.firing.refractory = std::max(row.firing.refractory, 1);
    row.saved = nullptr;
    row.scale.data = nullptr;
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
  shared.scale.at = row.scale.at;
  shared.shift.at = row.shift.at;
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

// So many samples take each step together: their rows are adjacent, and their state stays in cache.
inline int64_t samples_together(int64_t width) { return width > 2048 ? 1 : width > 512 ? 4 : 8; }

template <class Model>
void forward_share(const Model& model, const NeuronPass& pass, const NeuronShare& share) {
  const auto [first_sample, end_sample, begin, end, counts, stride] = share;
  Parameters<Model> parameters(pass, begin);
  const Firing& firing = pass.firing;
  auto loop = whole_vectors<Model, Loop::general>;
  if constexpr (kWide) {
    if (parameters.varying_count == 0 && !pass.output && firing.fires && !firing.inclusive) {
      if (pass.wait && !pass.saved && !pass.scale.data)
        loop = whole_vectors<Model, Loop::refractory>;
      if (!firing.saves_margin()) loop = whole_vectors<Model, Loop::untimed>;
    } else if (parameters.varying_count > 0 && !parameters.per_channel && !pass.output &&
               firing.fires && !firing.inclusive && !firing.saves_margin()) {
      if constexpr (Model::differentiable) loop = whole_vectors<Model, Loop::varied>;
    }
  }
  const int64_t together = samples_together(pass.width);
  for (int64_t group = first_sample; group < end_sample; group += together) {
    for (int64_t t = 0; t < pass.steps; ++t) {
      for (int64_t b = group; b < std::min(group + together, end_sample); ++b) {
        Row<Model> row(model, pass, t, b, begin);
        parameters.rewind();
        int32_t* const first =
            pass.output ? nullptr : pass.spikes[t * pass.batch + b].index + begin;
        int32_t* last = end - begin >= kLanes ? loop(row, parameters, begin, end, first) : first;
        if (end % kLanes) last = last_lanes(row, parameters, last);
        if (first) counts[t * stride + b] = static_cast<int32_t>(last - first);
      }
    }
  }
}

// One step of one sample, going backward.
template <class Model, bool kReplay>
struct BackwardRow {
  static constexpr int kStates = Model::states.size(), kPorts = Model::ports.size();

  const Model& model;
  const NeuronPass& pass;
  int64_t t, b;

  template <bool kFull>
  void step(const Pack* parameters, Lanes<kFull> lanes) const {
    const int64_t width = pass.width, row = t * pass.batch + b;
    const auto load = [&](const NeuronPass::Rows& rows) HWY_ATTR {
      return rows.data ? lanes.load(rows.data + t * rows.step_stride + b * width) : Pack(0.0);
    };
    const float* saved = pass.saved + row * pass.slots * width;
    Pack x[kStates], g[kStates], g_in[kPorts];
    for (int k = 0; k < kStates; ++k) g[k] = lanes.load(pass.state[k] + b * width);
    Cell<Pack> cell{parameters, x, nullptr};
    cell.output = load(pass.output_gradient);
    if (pass.firing.saves_margin()) {
      cell.margin = lanes.load(saved + (pass.slots - 1) * width);
      if (pass.slopes) cell.slope = lanes.load(pass.slopes + row * width);
    }
    if constexpr (kReplay) {
      Pack start[kStates], in[kPorts], g_p[Parameters<Model>::kCount];
      for (int k = 0; k < kStates; ++k) start[k] = lanes.load(saved + k * width);
      for (int k = 0; k < kPorts; ++k) in[k] = load(pass.inputs[k]);
      cell.start = start;
      cell.in = in;
      cell.learned = pass.learned;
      cell.g_p = g_p;
      detail::replay_cell(model, pass.firing, cell);
      detail::derive_cell_backward(model, pass.firing, cell, g, g_in, [] {});
      HWY_UNROLL(24)
      for (int k = 0; k < Model::parameter_count; ++k) {
        if ((pass.learned >> k & 1U) == 0) continue;
        float* sums = pass.parameter_gradients[k] + b * width;
        lanes.store(lanes.load(sums) + g_p[k], sums);
      }
    } else {
      for (int k = 0; k < Model::saved; ++k) x[k] = lanes.load(saved + k * width);
      step_cell_backward(model, pass.firing, cell, g, g_in, [] {});
    }
    for (int k = 0; k < kStates; ++k) lanes.store(g[k], pass.state[k] + b * width);
    for (int k = 0; k < kPorts; ++k) {
      if (pass.input_gradients[k]) lanes.store(g_in[k], pass.input_gradients[k] + row * width);
    }
  }
};

template <class Model, bool kReplay>
[[gnu::flatten]] void backward_rows(const Model& shared_model, const NeuronPass& shared_pass,
                                    int64_t begin, int64_t end) {
  const Model model = shared_model;  // copies, which no store can alias
  const NeuronPass pass = shared_pass;
  const int64_t width = pass.width;
  Parameters<Model> parameters(pass, 0);
  for (int64_t first = begin, together = samples_together(width); first < end; first += together) {
    const int64_t last = std::min(first + together, end);
    for (int64_t t = pass.steps - 1, b = first; t >= 0; b + 1 < last ? ++b : (--t, b = first)) {
      const BackwardRow<Model, kReplay> row{model, pass, t, b};
      parameters.rewind();
      int64_t n = 0;
      // A derived step is long, so one copy of it serves for the last lanes too.
      for (; !kReplay && n + kLanes <= width; n += kLanes) {
        parameters.advance();
        row.step(parameters.values, Lanes<true>{n, kLanes});
      }
      for (; n < width; n += kLanes) {
        parameters.advance();
        row.step(parameters.values, Lanes<false>{n, width - n});
      }
    }
  }
}

template <class Model>
void backward_samples(const Model& model, const NeuronPass& pass, int64_t begin, int64_t end) {
  if constexpr (Model::differentiable) {
    if (pass.replays) return backward_rows<Model, true>(model, pass, begin, end);
  }
  if constexpr (Model::saved >= 0) backward_rows<Model, false>(model, pass, begin, end);
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

template <class Model>
void run_forward(const Model& model, const NeuronPass& pass) {
  const auto kernel = SNN_DISPATCH(forward_share<Model>);
  const auto work = [&](const NeuronShare& share) { kernel(model, pass, share); };
  share_neurons(pass, std::cref(work));
}

template <class Model>
void run_backward(const Model& model, const NeuronPass& pass) {
  if constexpr (Model::saved >= 0 || Model::differentiable) {
    const auto kernel = SNN_DISPATCH(backward_samples<Model>);
    parallel_for(pass.batch, pass.steps * pass.width * 3,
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
