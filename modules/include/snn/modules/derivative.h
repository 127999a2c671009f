#pragma once

#include <utility>

#include "snn/modules/model.h"

// Backward steps that the compiler derives from a model's equations, by running those on dual
// numbers once for each variable. Whether a number depends on that variable is known as it
// compiles, so only the terms remain that one would write by hand. Nothing is recorded at run time.
namespace snn::detail {

/// A value, and its derivative with respect to one variable.
template <class V>
struct Dual {
  using Mask = decltype(std::declval<V>() > std::declval<V>());

  V value, slope;
  bool varies;  ///< if not, the slope is 0

  SNN_INLINE Dual(double constant = 0) : value(constant), slope(0.0), varies(false) {}
  SNN_INLINE Dual(const V& constant) : value(constant), slope(0.0), varies(false) {}
  SNN_INLINE Dual(const V& at, const V& derivative) : value(at), slope(derivative), varies(true) {}

  SNN_INLINE friend Dual operator+(const Dual& a, const Dual& b) {
    if (!a.varies && !b.varies) return a.value + b.value;
    return {a.value + b.value, !b.varies ? a.slope : !a.varies ? b.slope : a.slope + b.slope};
  }
  SNN_INLINE friend Dual operator-(const Dual& a) {
    return a.varies ? Dual(-a.value, -a.slope) : Dual(-a.value);
  }
  SNN_INLINE friend Dual operator-(const Dual& a, const Dual& b) {
    if (!a.varies && !b.varies) return a.value - b.value;
    return {a.value - b.value, !b.varies ? a.slope : !a.varies ? -b.slope : a.slope - b.slope};
  }
  SNN_INLINE friend Dual operator*(const Dual& a, const Dual& b) {
    if (!a.varies && !b.varies) return a.value * b.value;
    if (!b.varies) return {a.value * b.value, a.slope * b.value};
    if (!a.varies) return {a.value * b.value, a.value * b.slope};
    return {a.value * b.value, a.slope * b.value + a.value * b.slope};
  }
  SNN_INLINE friend Dual operator/(const Dual& a, const Dual& b) {
    const V ratio = a.value / b.value;
    if (!b.varies) return a.varies ? Dual(ratio, a.slope / b.value) : Dual(ratio);
    return {ratio, (a.slope - ratio * b.slope) / b.value};
  }

  SNN_INLINE friend Mask operator>(const Dual& a, const Dual& b) { return a.value > b.value; }
  SNN_INLINE friend Mask operator>=(const Dual& a, const Dual& b) { return a.value >= b.value; }
  SNN_INLINE friend Mask operator<(const Dual& a, const Dual& b) { return a.value < b.value; }
  SNN_INLINE friend Mask operator<=(const Dual& a, const Dual& b) { return a.value <= b.value; }

  SNN_INLINE friend Dual where(const Mask& mask, const Dual& yes, const Dual& no) {
    const V chosen = where(mask, yes.value, no.value);
    return yes.varies || no.varies ? Dual(chosen, where(mask, yes.slope, no.slope)) : Dual(chosen);
  }
  SNN_INLINE friend Dual min(const Dual& a, const Dual& b) { return where(a <= b, a, b); }
  SNN_INLINE friend Dual max(const Dual& a, const Dual& b) { return where(a >= b, a, b); }
  SNN_INLINE friend Dual abs(const Dual& a) { return where(a >= 0.0, a, -a); }
  SNN_INLINE friend Dual exp(const Dual& a) {
    const V power = exp(a.value);
    return a.varies ? Dual(power, power * a.slope) : Dual(power);
  }
};

/// One step of a model, with the backward functions that `step_cell_backward` calls. They add the
/// gradients of the parameters to `c.g_p`. For the state and the input they use the model's own
/// backward functions, if it has those.
template <class Model, class V>
class DerivedStep {
 public:
  using Mask = typename Dual<V>::Mask;

  SNN_INLINE DerivedStep(const Model& model, const Cell<V>& cell, const Mask& fired, V* g_in)
      : model_(model), c_(cell), fired_(fired), g_in_(g_in) {}

  SNN_INLINE V threshold(const V* p, const V* x, const V* in) const {
    return model_.threshold(p, x, in);
  }

  SNN_INLINE void finish_backward(const V* p, V* g) const {
    V x[kStates];
    for (int k = 0; k < kStates; ++k) x[k] = c_.x[k];
    model_.reset(p, x, fired_);
    pull_back<Part::finish>(x, g, g);
    if constexpr (kByHand) model_.finish_backward(p, g);
  }

  // A spike s moves each state by s times what the reset does to it. `detach` leaves out v's share.
  SNN_INLINE V reset_backward(const V* p, const V* x, const Mask& fired, V* g, bool detach) const {
    if constexpr (kByHand) {
      pull_back<Part::reset>(x, g, g);
      return model_.reset_backward(p, x, fired, g, detach);
    } else {
      V with[kStates], without[kStates], g_spike = 0.0;
      for (int k = 0; k < kStates; ++k) with[k] = without[k] = x[k];
      model_.reset(p, with, V(1.0) > V(0.0));
      model_.reset(p, without, V(0.0) > V(1.0));
      if (!detach) g_spike = g[0] * (with[0] - without[0]);
      for (int k = 1; k < kStates; ++k) g_spike = g_spike + g[k] * (with[k] - without[k]);
      pull_back<Part::reset>(x, g, g);
      return g_spike;
    }
  }

  SNN_INLINE void threshold_backward(V* g, const V& g_threshold) const {
    pull_back<Part::threshold>(c_.x, &g_threshold, g);
    if constexpr (kByHand) model_.threshold_backward(g, g_threshold);
  }

  SNN_INLINE void integrate_backward(const V* p, const V* x, V* g, V* g_in) const {
    pull_back<Part::integrate>(c_.start, g, g);
    if constexpr (kByHand) model_.integrate_backward(p, x, g, g_in);
  }

 private:
  enum class Part : uint8_t { integrate, threshold, reset, finish };

  static constexpr bool kByHand = Model::saved >= 0;
  static constexpr int kParameters = Model::parameter_count, kStates = Model::states.size(),
                       kPorts = Model::ports.size();
  // The variables are numbered: parameters, then states, then inputs.
  static constexpr int kFirstInput = kParameters + kStates, kVariables = kFirstInput + kPorts;

  // Takes the gradient `g_results` back through a part of the step that began at the state `x`.
  template <Part kPart>
  SNN_INLINE void pull_back(const V* x, const V* g_results, V* g) const {
    V g_start[kStates];
    for (int k = 0; k < kStates; ++k) g_start[k] = kPart == Part::threshold ? g[k] : V(0.0);
    add_all<kPart>(x, g_results, g_start,
                   std::make_integer_sequence<int, (kByHand ? kParameters : kVariables)>());
    for (int k = 0; !kByHand && k < kStates; ++k) g[k] = g_start[k];
  }

  template <Part kPart, int... kVariable>
  SNN_INLINE void add_all(const V* x, const V* g_results, V* g_start,
                          std::integer_sequence<int, kVariable...> /*variables*/) const {
    (add<kPart, kVariable>(x, g_results, g_start, std::make_integer_sequence<int, kVariables>()),
     ...);
  }

  template <int kVariable, int kSeeded>
  SNN_INLINE Dual<V> variable(const V* x) const {
    const V* value = nullptr;
    if constexpr (kVariable < kParameters) {
      value = c_.p + kVariable;
    } else if constexpr (kVariable < kFirstInput) {
      value = x + (kVariable - kParameters);
    } else {
      value = c_.in + (kVariable - kFirstInput);
    }
    return kVariable == kSeeded ? Dual<V>(*value, V(1.0)) : Dual<V>(*value);
  }

  // Adds sum_k g_results[k] * d result_k / d variable to the gradient of one variable.
  template <Part kPart, int kSeeded, int... kVariable>
  SNN_INLINE void add(const V* x, const V* g_results, V* g_start,
                      std::integer_sequence<int, kVariable...> /*variables*/) const {
    V* sum = nullptr;
    if constexpr (kSeeded < kParameters) {
      if ((c_.learned >> kSeeded & 1U) == 0) return;
      sum = c_.g_p + kSeeded;
    } else if constexpr (kSeeded < kFirstInput) {
      sum = g_start + (kSeeded - kParameters);
    } else {
      sum = g_in_ + (kSeeded - kFirstInput);
    }
    Dual<V> all[] = {variable<kVariable, kSeeded>(x)...};
    const Dual<V>*const p = all, *const in = all + kFirstInput;
    Dual<V>* const state = all + kParameters;
    if constexpr (kPart == Part::integrate) model_.integrate(p, state, in);
    if constexpr (kPart == Part::threshold) state[0] = model_.threshold(p, state, in);
    if constexpr (kPart == Part::reset) model_.reset(p, state, fired_);
    if constexpr (kPart == Part::finish) model_.finish(p, state);
    for (int k = 0; k < (kPart == Part::threshold ? 1 : kStates); ++k) {
      if (state[k].varies) *sum = *sum + g_results[k] * state[k].slope;
    }
  }

  const Model& model_;
  const Cell<V>& c_;
  const Mask& fired_;
  V* g_in_;
};

/// Fills `c.x` with the state that `integrate` left in the step from `c.start`.
template <class Model, class V>
SNN_INLINE void replay_cell(const Model& model, const Firing& firing, Cell<V>& c) {
  constexpr int kStates = Model::states.size();
  for (int k = 0; k < kStates; ++k) c.x[k] = c.start[k];
  model.integrate(c.p, c.x, c.in);
  if (firing.refractory > 0) c.x[0] = where(c.margin > Firing::never, c.x[0], c.start[0]);
}

/// `step_cell_backward` with derived gradients, for a cell that has `start` and `in`.
template <class Model, class V, class Midway>
SNN_INLINE void derive_cell_backward(const Model& model, const Firing& firing, Cell<V>& c, V* g,
                                     V* g_in, Midway&& midway) {
  constexpr int kPorts = Model::ports.size();
  if (!firing.saves_margin()) {
    c.margin = firing.fires ? c.x[0] - model.threshold(c.p, c.x, c.in) : V(Firing::never);
  }
  for (int k = 0; k < Model::parameter_count; ++k) c.g_p[k] = 0.0;
  for (int k = 0; k < kPorts; ++k) g_in[k] = 0.0;
  const auto fired = crosses(firing, c.margin);
  step_cell_backward(DerivedStep<Model, V>(model, c, fired, g_in), firing, c, g, g_in, midway);
}

}  // namespace snn::detail
