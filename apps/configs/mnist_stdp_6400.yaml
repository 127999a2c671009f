# mnist_stdp with 6,400 neurons. Their weights have one Euclidean length and their membranes leak
# slowly, so the neuron whose weights are most like an image wins it.
data:
  name: mnist
  format: {type: IDX}
  transforms: [{type: Flatten}]
  steps: 250
  batch_size: 1
  eval_batch_size: 8
  validation: 0.05

network:
  type: Network
  output: excitatory
  modules:
    pixels: {type: PoissonEncoder, shape: 784, rate: 64}
    excitatory:
      {type: LIF, shape: 6400, tau: 1000, v_rest: -65, threshold: -52, v_reset: -60, refractory: 5}
    inhibitory:
      {type: LIF, shape: 6400, tau: 10, v_rest: -60, threshold: -40, v_reset: -45, refractory: 2}
    input: {type: Linear, from: pixels, to: excitatory, bias: false, init: {type: uniform, high: 0.2}}
    excite: {type: OneToOne, from: excitatory, to: inhibitory, weight: 22.5}
    inhibit: {type: Lateral, from: inhibitory, to: excitatory, weight: -120}

rules:
  - type: STDP
    connection: input
    a_plus: 0.075
    a_minus: 0.0001
    w_min: 0
    pre_trace: {tau: 25, nearest: true}
    post_trace: {tau: 20, nearest: true}
    reduction: sum  # so that a sample counts the same in a batch of any size
    normalize: 8
    normalize_by: l2
    homeostasis: {increment: 4, tau: 1e7}

train: {epochs: 3, readout: assigned, classes: 10, assign_memory: 30000}
