# Diehl and Cook (2015): unsupervised STDP on MNIST, with lateral inhibition and adaptive thresholds.
# Each neuron is labelled by its responses in training, and learning is frozen in the test.
data:
  name: mnist
  format: {type: IDX}
  transforms: [{type: Flatten}]
  steps: 250
  batch_size: 1
  eval_batch_size: 50
  validation: 0.05

network:
  type: Network
  output: excitatory
  modules:
    pixels: {type: PoissonEncoder, shape: 784, rate: 64}
    excitatory:
      {type: LIF, shape: 400, tau: 100, v_rest: -65, threshold: -52, v_reset: -60, refractory: 5}
    inhibitory:
      {type: LIF, shape: 400, tau: 10, v_rest: -60, threshold: -40, v_reset: -45, refractory: 2}
    input: {type: Linear, from: pixels, to: excitatory, bias: false, init: {type: uniform, high: 0.2}}
    excite: {type: OneToOne, from: excitatory, to: inhibitory, weight: 22.5}
    inhibit: {type: Lateral, from: inhibitory, to: excitatory, weight: -120}

rules:
  - type: STDP
    connection: input
    a_plus: 0.02
    a_minus: 0.0001
    w_min: 0
    w_max: 1
    pre_trace: {tau: 20, nearest: true}
    post_trace: {tau: 20, nearest: true}
    reduction: sum  # so that a sample counts the same in a batch of any size
    normalize: 78.4
    homeostasis: {increment: 0.25, tau: 1e7}

train: {epochs: 1, readout: assigned, classes: 10}
