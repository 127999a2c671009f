# The conductance-based network of Vogels and Abbott (2005), after benchmark 1 of Brette et al.
# (2007). Conductances are in units of the leak's. Activity sustains itself once the kick has ended.
steps: 10000

network:
  type: Network
  dt: 0.1
  output: cells
  modules:
    kick: {type: PoissonSource, neurons: 200, rate: 100, stop: 50}
    cells: {type: CobaLIF, shape: 4000, refractory: 49, v_init: -60, v_init_max: -50}
    start: {type: Sparse, from: kick, to: cells, port: excitatory, probability: 0.02, weight: 0.6}
    excitation:
      {type: Sparse, from: cells, to: cells, port: excitatory,
       source_range: [0, 3200], probability: 0.02, weight: 0.6}
    inhibition:
      {type: Sparse, from: cells, to: cells, port: inhibitory,
       source_range: [3200, 4000], probability: 0.02, weight: 6.7}
    spikes: {type: SpikeMonitor, from: cells}
