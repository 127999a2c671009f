#pragma once

#include "snn/modules/derivative.h"

// A neuron model as device kernels: each thread takes one neuron of one sample through all the
// steps.
namespace snn::device {

/// The value type of a thread: a float that stays one when it meets a literal.
struct Real {
  float raw;

  Real() = default;
  SNN_INLINE Real(double value) : raw(static_cast<float>(value)) {}
  SNN_INLINE Real(float value) : raw(value) {}
};

SNN_INLINE Real operator+(Real a, Real b) { return a.raw + b.raw; }
SNN_INLINE Real operator-(Real a, Real b) { return a.raw - b.raw; }
SNN_INLINE Real operator*(Real a, Real b) { return a.raw * b.raw; }
SNN_INLINE Real operator/(Real a, Real b) { return a.raw / b.raw; }
SNN_INLINE Real operator-(Real a) { return -a.raw; }
SNN_INLINE bool operator>(Real a, Real b) { return a.raw > b.raw; }
SNN_INLINE bool operator>=(Real a, Real b) { return a.raw >= b.raw; }
SNN_INLINE bool operator<(Real a, Real b) { return a.raw < b.raw; }
SNN_INLINE bool operator<=(Real a, Real b) { return a.raw <= b.raw; }
SNN_INLINE Real min(Real a, Real b) { return fminf(a.raw, b.raw); }
SNN_INLINE Real max(Real a, Real b) { return fmaxf(a.raw, b.raw); }
SNN_INLINE Real abs(Real a) { return fabsf(a.raw); }
SNN_INLINE Real exp(Real a) { return expf(a.raw); }
SNN_INLINE Real where(bool mask, Real yes, Real no) { return mask ? yes : no; }

template <class Model>
struct NeuronThread {
  static constexpr int kStates = Model::states.size(), kPorts = Model::ports.size();
  static constexpr int kParameters = Model::parameter_count,
                       kSaved = Model::saved > 1 ? Model::saved : 1;

  Model model;
  NeuronPass pass;

  SNN_INLINE static Real of(const NeuronPass::Table& table, int64_t n) {
    return table.data[table.period == 1 ? 0 : n % table.period];
  }
  SNN_INLINE static Real of(const NeuronPass::Rows& rows, int64_t t, int64_t cell) {
    return rows.data ? rows.data[t * rows.step_stride + cell] : 0.0F;
  }
  SNN_INLINE Real input(int port, int64_t t, int64_t cell) const {
    Real sum = of(pass.inputs[port], t, cell);
    for (const NeuronPass::Rows& addend : pass.addends[port]) {
      if (addend.data) sum = sum + of(addend, t, cell);
    }
    return sum;
  }
  SNN_INLINE float* saved_at(int64_t t, int64_t cell) const {
    return pass.saved + (t * pass.batch + cell / pass.width) * pass.slots * pass.width +
           cell % pass.width;
  }
};

template <class Model>
struct NeuronForward : NeuronThread<Model> {
  using Base = NeuronThread<Model>;

  SNN_INLINE Real noise(int64_t cell) const {
    const auto& [normal, gain, sigma, stride] = this->pass.midway.noise;
    if (!normal) return 0.0;
    const int64_t sample = cell / this->pass.width, n = cell % this->pass.width;
    return gain * sigma.data[sample * stride + n % sigma.period] * normal[cell];
  }

  SNN_INLINE void operator()(int64_t cell) const {
    const NeuronPass& pass = this->pass;
    const int64_t n = cell % pass.width, cells = pass.batch * pass.width;
    Real p[Base::kParameters + 1], x[Base::kStates], in[Base::kPorts];
    for (int k = 0; k < Base::kParameters; ++k) p[k] = Base::of(pass.parameters[k], n);
    for (int k = 0; k < Base::kStates; ++k) x[k] = pass.state[k][cell];
    Cell<Real> c{p, x, in};
    if (pass.wait) c.wait = pass.wait[cell];
    if (pass.offset) c.offset = pass.offset[n];
    const Real scale = pass.scale.data ? Base::of(pass.scale, n) : Real(1.0);
    const Real shift = pass.scale.data ? Base::of(pass.shift, n) : Real(0.0);
    const Real noise = this->noise(cell);
    float* saved = pass.saved ? this->saved_at(0, cell) : nullptr;
    for (int64_t t = 0; t < pass.steps; ++t) {
      for (int k = 0; k < Base::kPorts; ++k) in[k] = this->input(k, t, cell);
      const bool replays = Model::differentiable && pass.replays;
      for (int k = 0; k < Base::kStates; ++k) {
        if (saved && replays) saved[k * pass.width] = x[k].raw;
      }
      Real membrane = 0.0;  // before the noise
      const bool fired = step_cell(this->model, pass.firing, c, [&] {
        if (pass.scale.data) x[0] = x[0] * scale + shift;
        membrane = x[0];
        if (pass.midway.noise.normal) x[0] = x[0] + noise;
        for (int k = 0; k < Base::kSaved; ++k) {
          if (saved && !replays) saved[k * pass.width] = x[k].raw;
        }
      });
      if (pass.midway.probe) {
        pass.midway.probe[cell] = membrane.raw;
        return;
      }
      if (pass.firing.output == Firing::Output::membrane) c.output = membrane;
      if (saved && pass.firing.saves_margin()) saved[(pass.slots - 1) * pass.width] = c.margin.raw;
      if (saved) saved += pass.slots * cells;
      const bool spikes = pass.firing.output == Firing::Output::spikes;
      pass.output[t * cells + cell] = spikes ? static_cast<float>(fired) : c.output.raw;
    }
    for (int k = 0; k < Base::kStates; ++k) pass.state[k][cell] = x[k].raw;
    if (pass.wait) pass.wait[cell] = c.wait.raw;
  }
};

template <class Model>
struct NeuronBackward : NeuronThread<Model> {
  using Base = NeuronThread<Model>;

  SNN_INLINE void load_outcome(Cell<Real>& c, const float* saved, int64_t t, int64_t cell) const {
    const NeuronPass& pass = this->pass;
    if (pass.firing.saves_margin()) c.margin = saved[(pass.slots - 1) * pass.width];
    if (pass.slopes) c.slope = pass.slopes[t * pass.batch * pass.width + cell];
    c.output = Base::of(pass.output_gradient, t, cell);
  }

  SNN_INLINE void replay(int64_t cell) const {
    const NeuronPass& pass = this->pass;
    const int64_t cells = pass.batch * pass.width;
    Real p[Base::kParameters + 1], g_p[Base::kParameters + 1], sums[Base::kParameters + 1] = {};
    Real start[Base::kStates], x[Base::kStates], g[Base::kStates], in[Base::kPorts],
        g_in[Base::kPorts];
    for (int k = 0; k < Base::kParameters; ++k)
      p[k] = Base::of(pass.parameters[k], cell % pass.width);
    for (int k = 0; k < Base::kStates; ++k) g[k] = pass.state[k][cell];
    const float* const first = this->saved_at(0, cell);
    for (int64_t t = pass.steps - 1; t >= 0; --t) {
      const float* saved = first + t * pass.slots * cells;
      for (int k = 0; k < Base::kStates; ++k) start[k] = saved[k * pass.width];
      for (int k = 0; k < Base::kPorts; ++k) in[k] = Base::of(pass.inputs[k], t, cell);
      Cell<Real> c{p, x, in};
      c.start = start;
      c.learned = pass.learned;
      c.g_p = g_p;
      load_outcome(c, saved, t, cell);
      snn::detail::replay_cell(this->model, pass.firing, c);
      snn::detail::derive_cell_backward(this->model, pass.firing, c, g, g_in, [] {});
      for (int k = 0; k < Base::kParameters; ++k) sums[k] = sums[k] + g_p[k];
      for (int k = 0; k < Base::kPorts; ++k) {
        if (pass.input_gradients[k]) pass.input_gradients[k][t * cells + cell] = g_in[k].raw;
      }
    }
    for (int k = 0; k < Base::kStates; ++k) pass.state[k][cell] = g[k].raw;
    for (int k = 0; k < Base::kParameters; ++k) {
      if (pass.learned >> k & 1U) pass.parameter_gradients[k][cell] += sums[k].raw;
    }
  }

  SNN_INLINE void operator()([[maybe_unused]] int64_t cell) const {
    if constexpr (Model::differentiable) {
      if (this->pass.replays) return replay(cell);
    }
    if constexpr (Model::saved >= 0) {
      const NeuronPass& pass = this->pass;
      const NeuronPass::Midway& norm = pass.midway;
      const int64_t n = cell % pass.width, cells = pass.batch * pass.width;
      Real p[Base::kParameters + 1], x[Base::kStates] = {}, g[Base::kStates], g_in[Base::kPorts];
      for (int k = 0; k < Base::kParameters; ++k) p[k] = Base::of(pass.parameters[k], n);
      const Real centred = norm.membrane ? norm.membrane[cell] - Base::of(norm.mean, n) : Real(0.0);
      for (int k = 0; k < Base::kStates; ++k) g[k] = pass.state[k][cell];
      const float* const first = this->saved_at(0, cell);
      for (int64_t t = pass.steps - 1; t >= 0; --t) {
        const float* saved = first + t * pass.slots * cells;
        for (int k = 0; k < Base::kSaved; ++k) x[k] = saved[k * pass.width];
        Cell<Real> c{p, x, nullptr};
        load_outcome(c, saved, t, cell);
        Real g_normalised = 0.0;
        step_cell_backward(this->model, pass.firing, c, g, g_in, [&] {
          g_normalised = g[0];
          if (pass.scale.data) g[0] = g[0] * Base::of(pass.scale, n);
          if (!norm.slope.data) return;
          g[0] = g[0] + Base::of(norm.slope, n) * centred + Base::of(norm.bias, n);
        });
        if (norm.probe) {
          norm.probe[cell] = g_normalised.raw;
          norm.probe[cells + cell] = (g_normalised * centred).raw;
          return;
        }
        for (int k = 0; k < Base::kPorts; ++k) {
          if (pass.input_gradients[k]) pass.input_gradients[k][t * cells + cell] = g_in[k].raw;
        }
      }
      for (int k = 0; k < Base::kStates; ++k) pass.state[k][cell] = g[k].raw;
    }
  }
};

}  // namespace snn::device
