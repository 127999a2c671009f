// Opt-in, as a part of neuron_kernel.h: the backward loops. Highway reads this file once per
// target.
#if defined(SNN_MODULES_NEURON_BACKWARD_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SNN_MODULES_NEURON_BACKWARD_INL_H
#undef SNN_MODULES_NEURON_BACKWARD_INL_H
#else
#define SNN_MODULES_NEURON_BACKWARD_INL_H
#endif

#include "snn/modules/derivative.h"
#include "snn/modules/neuron_lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// `plain` is for spikes from neurons that share their parameters, and have the default surrogate
// and no saved margin. `replay` derives its gradients, from the state before each step.
enum class BackwardLoop : uint8_t { plain, general, replay };

// One step of one sample, going backward.
template <class Model, BackwardLoop kLoop>
struct BackwardRow {
  static constexpr int kStates = Model::states.size(), kPorts = Model::ports.size();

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
      if (tables.data) midway.scale.next();
      if (norm.probe) return;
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
    pass.midway.noise.normal = nullptr;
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
        firing.surrogate == Firing::Surrogate::arctan && !firing.saves_margin()) {
      return backward_rows<Model, BackwardLoop::plain>(model, pass, begin, end);
    }
  }
  if constexpr (Model::saved >= 0)
    backward_rows<Model, BackwardLoop::general>(model, pass, begin, end);
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
