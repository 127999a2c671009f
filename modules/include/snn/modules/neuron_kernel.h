// Opt-in: compiles neuron models into fused loops for every SIMD target. It needs Highway, and a
// source file of its own, which the CMake function `snn_add_neuron` writes:
//
//     #include "my_model.h"
//     #include <snn/modules/neuron_kernel.h>
//     SNN_COMPILE_NEURON(MyModel);
//
// Highway reads this file once per target, so it has no include guard.

#include <algorithm>
#include <bit>
#include <cstring>

#include "snn/core/simd.h"
#include "snn/modules/model.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "snn/modules/neuron_kernel.h"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>
// After highway.h:
#include <hwy/contrib/math/math-inl.h>

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using Floats = hn::ScalableTag<float>;
constexpr auto kLanes = static_cast<int64_t>(hn::MaxLanes(Floats()));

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

  Pack load(const float* row) const {
    if constexpr (kFull) return hn::LoadU(Floats(), row + first);
    HWY_ALIGN float part[kLanes] = {};
    std::memcpy(part, row + first, count * sizeof(float));
    return hn::Load(Floats(), part);
  }

  void store(const Pack& value, float* row) const {
    if constexpr (kFull) return hn::StoreU(value.raw, Floats(), row + first);
    HWY_ALIGN float part[kLanes];
    hn::Store(value.raw, Floats(), part);
    std::memcpy(row + first, part, count * sizeof(float));
  }

  uint64_t bits(const PackMask& mask) const {
    uint8_t bytes[8];
    hn::StoreMaskBits(Floats(), mask.raw, bytes);
    const uint64_t all = kLanes > 8 ? bytes[0] | bytes[1] << 8 : bytes[0];
    return kFull ? all : all & ((uint64_t{1} << count) - 1);
  }
};

// Reads a table a vector at a time, from the start of a row.
struct Cursor {
  const float* data = nullptr;
  int64_t period = 1, stride = 0, at = 0;

  Cursor() = default;
  explicit Cursor(NeuronPass::Table table)
      : data(table.data), period(table.period), stride(kLanes % table.period) {}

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

  explicit Parameters(const NeuronPass& pass) {
    for (int k = 0; k < Model::parameter_count; ++k) {
      values[k] = hn::Set(Floats(), pass.parameters[k].data[0]);
      if (pass.parameters[k].period == 1) continue;
      cursors[varying_count] = Cursor(pass.parameters[k]);
      varying[varying_count++] = k;
    }
  }
  void rewind() {
    for (int i = 0; i < varying_count; ++i) cursors[i].at = 0;
  }
  void advance() {
    for (int i = 0; i < varying_count; ++i) values[varying[i]] = cursors[i].next();
  }
};

// One step of one sample. The common case is `kPlain`: spikes out, and one set of parameters.
template <class Model, bool kPlain>
struct ForwardRow {
  static constexpr int kStates = Model::states.size(), kPorts = Model::ports.size();

  const Model model;
  Firing firing;
  Parameters<Model>& parameters;
  int64_t width;
  float* state[kStates];
  const float* inputs[kPorts];
  float *wait, *saved, *output;
  const float* offset;
  int64_t slots;
  Cursor scale, shift;

  template <bool kFull>
  uint64_t step(Lanes<kFull> lanes) {
    Pack x[kStates], in[kPorts];
    if (!kPlain) parameters.advance();
    for (int k = 0; k < kStates; ++k) x[k] = lanes.load(state[k]);
    for (int k = 0; k < kPorts; ++k) in[k] = inputs[k] ? lanes.load(inputs[k]) : Pack(0.0);
    Cell<Pack> cell{parameters.values, x, in};
    if (wait) cell.wait = lanes.load(wait);
    if (offset) cell.offset = lanes.load(offset);
    const PackMask fired = step_cell(model, firing, cell, [&]() HWY_ATTR {
      if (scale.data) x[0] = x[0] * scale.next() + shift.next();
      if (!saved) return;
      for (int k = 0; k < std::max(Model::saved, 1); ++k) lanes.store(x[k], saved + k * width);
    });
    for (int k = 0; k < kStates; ++k) lanes.store(x[k], state[k]);
    if (wait) lanes.store(cell.wait, wait);
    if (saved && firing.saves_margin()) lanes.store(cell.margin, saved + (slots - 1) * width);
    if (!kPlain && output) lanes.store(cell.output, output);
    return lanes.bits(fired);
  }
};

template <class Model, bool kPlain>
[[gnu::flatten]] void forward_row(const Model& model, const NeuronPass& pass,
                                  Parameters<Model>& parameters, int64_t t, int64_t b) {
  const int64_t width = pass.width, row = t * pass.batch + b;
  ForwardRow<Model, kPlain> cells{model, pass.firing, parameters, width};
  if (kPlain) cells.firing.output = Firing::Output::spikes;
  if (kPlain) cells.firing.fires = true;
  for (int k = 0; k < cells.kStates; ++k) cells.state[k] = pass.state[k] + b * width;
  for (int k = 0; k < cells.kPorts; ++k) {
    const auto& input = pass.inputs[k];
    cells.inputs[k] = input.data ? input.data + t * input.step_stride + b * width : nullptr;
  }
  cells.wait = pass.wait ? pass.wait + b * width : nullptr;
  cells.saved = pass.saved ? pass.saved + row * pass.slots * width : nullptr;
  cells.output = pass.output ? pass.output + row * width : nullptr;
  cells.offset = pass.offset;
  cells.slots = pass.slots;
  if (pass.scale.data) cells.scale = Cursor(pass.scale);
  if (pass.scale.data) cells.shift = Cursor(pass.shift);
  parameters.rewind();

  int32_t* const index = pass.output ? nullptr : pass.spikes[row].index;
  int32_t count = 0;
  for (int64_t base = 0; base < width; base += 64) {
    const int64_t end = std::min(base + 64, width);
    uint64_t fired = 0;
    int64_t n = base;
    for (; n + kLanes <= end; n += kLanes)
      fired |= cells.step(Lanes<true>{n, kLanes}) << (n - base);
    if (n < end) fired |= cells.step(Lanes<false>{n, end - n}) << (n - base);
    if (!index) continue;
    for (; fired; fired &= fired - 1) {
      index[count++] = static_cast<int32_t>(base) + std::countr_zero(fired);
    }
  }
  if (index) pass.spikes.count[row] = count;
}

template <class Model>
void forward_samples(const Model& model, const NeuronPass& pass, int64_t begin, int64_t end) {
  Parameters<Model> parameters(pass);
  const bool plain = parameters.varying_count == 0 && !pass.output && pass.firing.fires;
  const auto step = plain ? forward_row<Model, true> : forward_row<Model, false>;
  for (int64_t b = begin; b < end; ++b) {
    for (int64_t t = 0; t < pass.steps; ++t) step(model, pass, parameters, t, b);
  }
}

template <class Model>
[[gnu::flatten]] void backward_samples(const Model& shared_model, const NeuronPass& shared_pass,
                                       int64_t begin, int64_t end) {
  constexpr int kStates = Model::states.size(), kPorts = Model::ports.size();
  const Model model = shared_model;  // copies, which no store can alias
  const NeuronPass pass = shared_pass;
  const int64_t width = pass.width;
  Parameters<Model> parameters(pass);
  for (int64_t b = begin; b < end; ++b) {
    for (int64_t t = pass.steps - 1; t >= 0; --t) {
      const int64_t row = t * pass.batch + b;
      const float* saved = pass.saved + row * pass.slots * width;
      const auto& given = pass.output_gradient;
      const float* g_out = given.data ? given.data + t * given.step_stride + b * width : nullptr;
      const auto step = [&](auto lanes) HWY_ATTR {
        Pack x[kStates], g[kStates], g_in[kPorts];
        parameters.advance();
        for (int k = 0; k < Model::saved; ++k) x[k] = lanes.load(saved + k * width);
        for (int k = 0; k < kStates; ++k) g[k] = lanes.load(pass.state[k] + b * width);
        Cell<Pack> cell{parameters.values, x, nullptr};
        if (pass.firing.saves_margin()) cell.margin = lanes.load(saved + (pass.slots - 1) * width);
        if (g_out) cell.output = lanes.load(g_out);
        step_cell_backward(model, pass.firing, cell, g, g_in, [] {});
        for (int k = 0; k < kStates; ++k) lanes.store(g[k], pass.state[k] + b * width);
        for (int k = 0; k < kPorts; ++k) {
          if (pass.input_gradients[k]) lanes.store(g_in[k], pass.input_gradients[k] + row * width);
        }
      };
      parameters.rewind();
      int64_t n = 0;
      for (; n + kLanes <= width; n += kLanes) step(Lanes<true>{n, kLanes});
      if (n < width) step(Lanes<false>{n, width - n});
    }
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

template <class Model>
void run_forward(const Model& model, const NeuronPass& pass) {
  const auto kernel = SNN_DISPATCH(forward_samples<Model>);
  parallel_for(pass.batch, pass.steps * pass.width * 2,
               [&](int64_t begin, int64_t end) { kernel(model, pass, begin, end); });
}

template <class Model>
void run_backward(const Model& model, const NeuronPass& pass) {
  if constexpr (Model::saved >= 0) {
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
