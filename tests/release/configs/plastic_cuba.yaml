# A current-based network with Poisson input, a delay for each synapse, and STDP among the
# excitatory neurons. It gives the same spikes on any number of processes.
steps: 5000

network:
  type: Network
  dt: 0.1
  output: excitatory
  modules:
    noise: {type: PoissonSource, neurons: 200, rate: 20}
    excitatory: &cells
      type: CubaLIF
      shape: 800
      tau: 20
      form: exponential
      synapse_tau: 5
      inhibitory_tau: 10
      input_gain: 50 # synapse_tau / dt, so that a spike adds its weight
      v_rest: -52
      threshold: -50
      v_reset: -60
      refractory: 49
      v_init: -60
      v_init_max: -50
    inhibitory: {<<: *cells, shape: 200}
    drive_e: {type: Sparse, from: noise, to: excitatory, in_degree: 20, weight: 2.5}
    drive_i: {type: Sparse, from: noise, to: inhibitory, in_degree: 20, weight: 2.5}
    ee: &excite
      {type: Sparse, from: excitatory, to: excitatory, probability: 0.08, weight: 1.62,
       delay_ms: 0.5, max_delay_ms: 2}
    ei: {<<: *excite, to: inhibitory}
    ie: &inhibit
      {type: Sparse, from: inhibitory, to: excitatory, port: inhibitory, probability: 0.08,
       weight: -18, delay_ms: 0.5, max_delay_ms: 1}
    ii: {<<: *inhibit, to: inhibitory}
    spikes: {type: SpikeMonitor, from: excitatory}

rules:
  - {type: STDP, connection: ee, a_plus: 0.02, a_minus: 0.021, w_min: 0, w_max: 3.24}
