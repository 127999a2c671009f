# 784-512-10 on MNIST. Each pixel spikes at random, with its brightness as the probability.
data:
  name: mnist
  format: {type: IDX}
  transforms: [{type: Flatten}]
  steps: 16
  batch_size: 128
  validation: 0.05

network:
  type: Sequential
  layers:
    - {type: PoissonEncoder, name: encoder}
    - type: Layer
      name: hidden
      connection: {type: Linear, in_features: 784, out_features: 512}
      neuron: {type: LIF, decay: 0.9}
    - type: Layer
      name: output
      connection: {type: Linear, in_features: 512, out_features: 10}
      neuron: {type: LI, decay: 0.5}

rules: [{type: BPTT}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.002}
schedule: {type: CosineAnnealingLR, t_max: 10}
train: {epochs: 10}
