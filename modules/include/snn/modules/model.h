#pragma once

#include <array>
#include <cstdint>

#include "snn/core/cpu.h"
#include "snn/core/device.h"
#include "snn/core/events.h"
#include "snn/core/random.h"

namespace snn {

/// The base of a neuron model: its equations, written once over a value type `V` that is a SIMD
/// vector, a CUDA thread's number or a tensor. `V` has arithmetic, comparisons, conversion from
/// double, `where`, `exp`, `abs`, `min` and `max`.
///
/// In each function `p` are the parameters, `x` the state (`x[0]` is the membrane potential), `in`
/// the input at each port, and `g` the gradient of the loss with respect to the state. A model
/// defines
///
///     states                     the names of `x`
///     parameter_count
///     integrate(p, x, in)        advances the state by one step
///     threshold(p, x, in)        what `x[0]` must exceed
///     reset(p, x, fired)
///
/// and may replace the defaults below. To be trained through time it sets `differentiable`, or else
/// sets `saved` and defines its backward step by hand, which needs less memory:
///
///     integrate_backward(p, x, g, g_in)
///     reset_backward(p, x, fired, g, detach)     returns the gradient of the spike
struct NeuronModel {
  static constexpr std::array ports{"input"};
  /// How many leading states the backward pass reads, as `integrate` left them; -1 without one.
  static constexpr int saved = -1;
  /// Whether the compiler is to derive gradients from the equations: those of the parameters, so
  /// that options can be learned, and all others too unless `saved` is set. See derivative.h.
  static constexpr bool differentiable = false;

  /// What happens after the reset.
  template <class V>
  SNN_INLINE void finish(const V* /*p*/, V* /*x*/) const {}
  template <class V>
  SNN_INLINE void finish_backward(const V* /*p*/, V* /*g*/) const {}
  /// For a threshold that depends on the state.
  template <class V>
  SNN_INLINE void threshold_backward(V* /*g*/, const V& /*g_threshold*/) const {}
};

/// What all models share: when a neuron may fire, what it passes on, and the slope of a spike.
struct Firing {
  enum class Output : uint8_t { spikes, membrane, margin, after_reset, voltage };
  enum class Surrogate : uint8_t {
    arctan,
    fast_sigmoid,
    box,
    gaussian,
    triangular,
    sigmoid,
    exponential,
    own
  };

  bool fires = true;
  bool inclusive = false;    ///< at the threshold too, not only above it
  bool homeostatic = false;  ///< `Cell::offset` is added to the threshold
  int32_t refractory = 0;    ///< steps after a spike in which v is held
  Output output = Output::spikes;

  bool detach_reset = true;
  Surrogate surrogate = Surrogate::arctan;
  double width = 1, height = 1;
  int32_t own_surrogate = 0;  ///< which of those that `register_surrogate` has added

  /// The margin of a refractory neuron.
  static constexpr double never = -0x1p60;
  /// Whether the backward pass needs the margin saved: the state does not give it, or the slope is
  /// computed from it outside the kernel.
  SNN_INLINE bool saves_margin() const {
    return refractory > 0 || homeostatic || surrogate == Surrogate::own;
  }
};

/// One neuron, or a vector or tensor of them.
template <class V>
struct Cell {
  const V* p;
  V* x;
  V* in;
  V wait = 0.0;    ///< refractory steps left
  V offset = 0.0;  ///< homeostatic part of the threshold
  V margin = 0.0;  ///< v - threshold in this step
  V output = 0.0;  ///< unless the output is spikes

  // Going backward:
  V slope = 0.0;             ///< of a spike, where the surrogate is the user's own
  const V* start = nullptr;  ///< the state before the step, where gradients are derived
  uint32_t learned = 0;      ///< a bit for each parameter whose gradient is wanted
  V* g_p = nullptr;          ///< gets those gradients
};

/// ds/dv ~ height * f(z), z = margin / width.
template <class V>
SNN_INLINE V surrogate_slope(const Firing& firing, const V& margin) {
  const V z = margin * (1 / firing.width);
  switch (firing.surrogate) {
    case Firing::Surrogate::arctan:
      return firing.height / (1.0 + z * z);
    case Firing::Surrogate::fast_sigmoid:
      return firing.height / ((1.0 + abs(z)) * (1.0 + abs(z)));
    case Firing::Surrogate::box:
      return where(abs(z) < 1.0, V(firing.height), V(0.0));
    case Firing::Surrogate::triangular:
      return firing.height * max(1.0 - abs(z), V(0.0));
    case Firing::Surrogate::sigmoid: {  // 4 sigmoid'(z)
      const V e = exp(max(-abs(z), V(-80.0)));
      return (4 * firing.height) * e / ((1.0 + e) * (1.0 + e));
    }
    case Firing::Surrogate::exponential:
      return firing.height * exp(max(-abs(z), V(-80.0)));
    default:
      return firing.height * exp(max(-0.5 * z * z, V(-80.0)));
  }
}

template <class V>
SNN_INLINE auto crosses(const Firing& firing, const V& margin) {
  return firing.inclusive ? margin >= 0.0 : margin > 0.0;
}

/// One step: integrate, fire, reset. Returns who fired. `midway()` runs before the comparison with
/// the threshold; norms and noise act there.
template <class Model, class V, class Midway>
SNN_INLINE auto step_cell(const Model& model, const Firing& firing, Cell<V>& c, Midway&& midway) {
  using Output = Firing::Output;
  const V before = c.x[0];
  model.integrate(c.p, c.x, c.in);
  if (firing.refractory > 0) c.x[0] = where(c.wait > 0.0, before, c.x[0]);
  midway();
  c.margin = firing.fires ? c.x[0] - model.threshold(c.p, c.x, c.in) : V(Firing::never);
  if (firing.homeostatic) c.margin = c.margin - c.offset;
  if (firing.output == Output::membrane) c.output = c.x[0];
  if (firing.output == Output::margin) c.output = c.margin;
  if (firing.refractory > 0) c.margin = where(c.wait > 0.0, V(Firing::never), c.margin);
  const auto fired = crosses(firing, c.margin);
  model.reset(c.p, c.x, fired);
  if (firing.refractory > 0)
    c.wait = where(fired, V(1.0 * firing.refractory), max(c.wait - 1.0, V(0.0)));
  if (firing.output == Output::after_reset) c.output = c.x[0];
  model.finish(c.p, c.x);
  if (firing.output == Output::voltage) c.output = c.x[0];
  return fired;
}

/// The reverse of `step_cell`. `c.x` is the state that `midway` left and `c.output` the gradient of
/// the output. It takes `g` from the end of the step to its start, and fills `g_in`.
template <class Model, class V, class Midway>
SNN_INLINE void step_cell_backward(const Model& model, const Firing& firing, Cell<V>& c, V* g,
                                   V* g_in, Midway&& midway) {
  using Output = Firing::Output;
  if (firing.output == Output::voltage) g[0] = g[0] + c.output;
  model.finish_backward(c.p, g);
  if (firing.output == Output::after_reset) g[0] = g[0] + c.output;
  if (firing.fires) {
    if (!firing.saves_margin()) c.margin = c.x[0] - model.threshold(c.p, c.x, c.in);
    V g_spike = model.reset_backward(c.p, c.x, crosses(firing, c.margin), g, firing.detach_reset);
    if (firing.output == Output::spikes) g_spike = g_spike + c.output;
    const bool own = firing.surrogate == Firing::Surrogate::own;
    V g_margin = g_spike * (own ? c.slope : surrogate_slope(firing, c.margin));
    if (firing.output == Output::margin) g_margin = g_margin + c.output;
    g[0] = g[0] + g_margin;
    model.threshold_backward(g, 0.0 - g_margin);
  }
  if (firing.output == Output::membrane) g[0] = g[0] + c.output;
  midway();
  const V g_before = g[0];
  if (firing.refractory > 0) g[0] = where(c.margin > Firing::never, g[0], V(0.0));
  model.integrate_backward(c.p, c.x, g, g_in);
  if (firing.refractory > 0) g[0] = g[0] + where(c.margin > Firing::never, V(0.0), g_before);
}

/// The arrays of one call of a fused kernel, in the order of a signal's rows.
struct NeuronPass {
  static constexpr int most_parameters = 24, most_states = 8, most_ports = 4;
  /// How far past its period a table repeats itself, so that any vector can be loaded from it.
  static constexpr int padding = 16;

  /// A value for each neuron: that of neuron n is `data[n % period]`.
  struct Table {
    const float* data = nullptr;
    int64_t period = 1;
  };
  /// `[T, B, width]`; or `[B, width]` for all steps, with a `step_stride` of 0; or null for zeros.
  struct Rows {
    const float* data = nullptr;
    int64_t step_stride = 0;
  };

  device::Queue queue;  ///< none for the SIMD loops
  Firing firing;
  int64_t steps = 0, batch = 0, width = 0;
  Table parameters[most_parameters];
  float* state[most_states] = {};  ///< `[B, width]`; going backward, its gradient
  float* saved = nullptr;          ///< `[T, B, slots, width]`: the saved states, then the margin
  int64_t slots = 0;
  /// The saved states are all those before each step, from which the backward pass computes the
  /// step again, with `inputs`. Derived gradients need that.
  bool replays = false;

  Rows inputs[most_ports];
  float* wait = nullptr;          ///< `[B, width]`
  const float* offset = nullptr;  ///< `[width]`
  Table scale, shift;             ///< a norm on the membrane, if `scale.data` is set
  Events spikes;
  float* output = nullptr;  ///< `[T, B, width]`, where the output is not event lists

  Rows output_gradient;
  float* input_gradients[most_ports] = {};
  const float* slopes = nullptr;  ///< `[T, B, width]`, for a surrogate of the user's own
  uint32_t learned = 0;           ///< as in `Cell`
  float* parameter_gradients[most_parameters] = {};  ///< `[B, width]`, added to

  /// For the SIMD loops: where these are set, they give the rows of the first port, and of
  /// `output_gradient`. Each row is read once.
  const cpu::RowReader *input_reader = nullptr, *gradient_reader = nullptr;
  /// For the SIMD loops: called before they take the samples `[first, last)` through step `t`, in
  /// either direction, by the thread that has those samples throughout.
  using StepHook = std::function<void(int64_t t, int64_t first, int64_t last)>;
  const StepHook* before_step = nullptr;
  /// For the SIMD loops: one sample, which stays on the calling thread.
  bool serial = false;
  /// For the SIMD loops: if set, it is lowered to any step that leaves a v infinite or NaN. The
  /// first of this pass is `first_step`.
  int64_t* non_finite_step = nullptr;
  int64_t first_step = 0;
  /// For the device kernels: further terms of each port's input.
  static constexpr int most_addends = 3;
  Rows addends[most_ports][most_addends];

  /// What acts between integrating and firing, in a pass of one step.
  struct Midway {
    /// A step that needs statistics of the whole batch takes two passes. The first has a probe: it
    /// stops where the norm acts, writes what it has there, and changes nothing else. That is the
    /// membrane u or, going backward, the gradient g, `[B, width]`. A device adds g (u - mean).
    float* probe = nullptr;

    /// Training noise: v += gain * sigma * normal.
    struct Noise {
      const float* normal = nullptr;  ///< `[B, width]`
      float gain = 0;
      Table sigma;               ///< of the first sample
      int64_t sigma_stride = 0;  ///< from one sample to the next
    } noise;

    /// Through a norm by the batch, the gradient of u is scale * g + slope * (u - mean) + bias.
    const float* membrane = nullptr;  ///< u, `[B, width]`
    Table mean, slope, bias;
  } midway;
};

/// A model's loops over time and neurons. `SNN_COMPILE_NEURON` in neuron_kernel.h defines them.
template <class Model>
struct FusedKernel {
  static void forward(const Model& model, const NeuronPass& pass);
  static void backward(const Model& model, const NeuronPass& pass);
};

}  // namespace snn
