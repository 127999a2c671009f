# A small network with every kind of state that is divided among processes.
network:
  type: Network
  output: cells
  modules:
    noise: {type: PoissonSource, neurons: 8, rate: 300}
    cells: {type: LIF, shape: 11, decay: 0.9, refractory: 2, trace: {tau: 5, history: 2, times: true}}
    others: {type: AdaptiveLIF, shape: 5, decay: 0.8}
    drive: {type: Linear, from: noise, to: cells, max_delay: 2, init: {type: uniform, high: 0.45}}
    loop:
      {type: Sparse, from: cells, to: cells, probability: 0.4, delay: 1, max_delay: 4,
       init: {type: uniform, high: 0.2}}
    across: {type: Sparse, from: cells, to: others, in_degree: 6, init: {type: uniform, high: 0.7}}
    rivals: {type: Lateral, from: others, to: others, weight: -0.13, delay: 2}
    back: {type: Linear, from: others, to: cells, delay: 1}
    raster: {type: SpikeMonitor, from: others}
    voltage: {type: StateMonitor, from: cells, neurons: [0, 7]}

rules:
  - {type: STDP, connection: across, homeostasis: {increment: 0.01}, pre_trace: {tau: 10}}
  - {type: MSTDPET, connection: loop, reward: 0.5, lr: 0.01}
  - {type: MSTDPET, connection: drive, reward: -0.5, lr: 0.002}
