#pragma once

#include "device_kernels.h"
#include "snn/core/distributed.h"

namespace snn {

/// The random numbers of a module for its next `steps` steps.
inline cpu::Draws draws_of(const Module& module, int64_t steps) {
  const Clock& clock = module.clock();
  return {module.random(), clock.sample, clock.step,
          steps,           clock.batch,  module.part() ? module.part()->ids.data() : nullptr};
}

/// Those of a population's training noise, from step `first` of this call on.
inline cpu::Draws noise_draws(const Module& module, int64_t first, int64_t steps) {
  auto draws = draws_of(module, steps);
  draws.random = draws.random.fork(2);
  draws.first_step += first;
  return draws;
}

/// `[steps, batch, shape...]`, the same on every device.
inline Tensor draw_tensor(const cpu::Draws& draws, cpu::Distribution distribution,
                          const Shape& shape, const Placement& placement) {
  const Placement float32{placement.device};
  if (const auto queue = float32.queue();
      !draws.ids && device::can_launch<device::RandomNumbers>(queue)) {
    const Tensor numbers = empty_rows({draws.steps, draws.batch}, shape, float32);
    device::launch(queue, numbers.numel(),
                   device::RandomNumbers{draws, distribution, shape.numel(),
                                         numbers.mutable_data_ptr<float>()});
    return placement.convert(numbers);
  }
  const Tensor values = empty_rows({draws.steps, draws.batch}, shape, {});
  cpu::draw(draws, distribution, shape.numel(), values.mutable_data_ptr<float>());
  return placement.convert(values);
}

/// Fills `spikes` with the probabilities gain * `rates`, which are one step if they are `held`.
inline void poisson_spikes(const Module& module, Signal& rates, bool held, double gain,
                           Signal& spikes) {
  const auto draws = draws_of(module, spikes.steps());
  const auto fill = [&](Signal& from, Signal& to) {
    cpu::bernoulli(draws, from.events(), held, static_cast<float>(gain), to.width(),
                   to.write_events(false));
  };
  if (spikes.native()) return fill(rates, spikes);
  const Placement float32{spikes.placement().device};
  if (const auto queue = float32.queue(); device::can_launch<device::PoissonSpikes>(queue)) {
    Signal given(rates.tensor(), float32);
    const Tensor drawn = empty_rows({spikes.steps(), spikes.batch()}, spikes.shape(), float32);
    const int64_t cells = spikes.batch() * spikes.width();
    device::launch(
        queue, cells,
        device::PoissonSpikes{draws, given.data(), spikes.width(), held ? 0 : cells,
                              static_cast<float>(gain), drawn.mutable_data_ptr<float>()});
    return spikes.assign(spikes.placement().convert(drawn));
  }
  Signal host_rates(rates.tensor().cpu(), {}),
      host(spikes.steps(), spikes.batch(), spikes.shape(), {});
  fill(host_rates, host);
  spikes.assign(spikes.placement().convert(host.tensor()));
}

}  // namespace snn
