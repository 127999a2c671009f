# Brunel (2000), model A with g = 5 and eta = 2: the asynchronous irregular state. The first 10,000
# neurons excite, and the others inhibit. A spike moves v at once, by its weight in mV.
steps: 6000
warmup: 1000
full_scale_rates_hz: {cells: 37.4} # for `--set scale=...`

network:
  type: Network
  dt: 0.1
  modules:
    cells:
      {type: PscLIF, shape: 12500, synapse: delta, tau: 20, v_rest: 0, threshold: 20, v_reset: 10,
       refractory_ms: 2}
    excitation:
      {type: Sparse, from: cells, to: cells, port: excitatory, source_range: [0, 10000],
       in_degree: 1000, weight: 0.1, shared_weight: true, delay_ms: 1.5}
    inhibition:
      {type: Sparse, from: cells, to: cells, port: inhibitory, source_range: [10000, 12500],
       in_degree: 250, weight: -0.5, shared_weight: true, delay_ms: 1.5}
    # eta times the rate that would hold the mean of v at the threshold
    outside: {type: PoissonInput, to: cells, port: excitatory, rate: 20000, weight: 0.1}
    spikes: {type: SpikeMonitor, from: cells}
