# The current-based network of Vogels and Abbott (2005), as benchmark 2 of Brette et al. (2007).
# Potentials and currents are in mV. The rest lies above the threshold, so it needs no input.
steps: 10000

network:
  type: Network
  dt: 0.1
  modules:
    cells:
      type: CubaLIF
      shape: 4000
      tau: 20
      gain: 0.004988 # 1 - exp(-dt / tau)
      synapse_tau: 5
      inhibitory_tau: 10
      v_rest: -49
      threshold: -50
      v_reset: -60
      refractory: 49 # with the step of the spike, 5 ms
      v_init: -60
      v_init_max: -50
    excitation:
      {type: Sparse, from: cells, to: cells, port: excitatory,
       source_range: [0, 3200], probability: 0.02, weight: 1.62}
    inhibition:
      {type: Sparse, from: cells, to: cells, port: inhibitory,
       source_range: [3200, 4000], probability: 0.02, weight: -9}
    spikes: {type: SpikeMonitor, from: cells}
