// Opt-in, as a part of neuron_kernel.h: a vector of neurons, and their parameters. Highway reads
// this file once per target.
#if defined(SNN_MODULES_NEURON_LANES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SNN_MODULES_NEURON_LANES_INL_H
#undef SNN_MODULES_NEURON_LANES_INL_H
#else
#define SNN_MODULES_NEURON_LANES_INL_H
#endif

#include <hwy/highway.h>
// After highway.h:
#include <hwy/contrib/math/math-inl.h>

#include <algorithm>

#include "snn/core/vector-inl.h"
#include "snn/modules/neuron_shares.h"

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

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
