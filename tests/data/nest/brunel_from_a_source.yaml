# Brunel's network with a LIF in steps, and its input through synapses.
steps: 6000
network:
  type: Network
  dt: 0.1
  output: cells
  modules:
    cells: {type: LIF, shape: 12500, tau: 20, threshold: 20, v_reset: 10, refractory: 20}
    drive: {type: PoissonSource, neurons: 12500, rate: 20000}
    outside: {type: OneToOne, from: drive, to: cells, weight: 0.1}
    excitation: {type: Sparse, from: cells, to: cells, source_range: [0, 10000], in_degree: 1000, weight: 0.1, delay_ms: 1.5}
    inhibition: {type: Sparse, from: cells, to: cells, source_range: [10000, 12500], in_degree: 250, weight: -0.5, delay_ms: 1.5}
