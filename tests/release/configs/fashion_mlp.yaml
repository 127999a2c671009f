# 784-512-10 on Fashion-MNIST. The pixels are a constant current into the hidden layer.
data:
  name: fashion_mnist
  format: {type: IDX}
  transforms: [{type: Flatten}]
  steps: 8
  batch_size: 128
  validation: 0.05

network:
  type: Sequential
  layers:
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
schedule: {type: CosineAnnealingLR, t_max: 4}
train: {epochs: 4}
