# 32C3-MP2-64C3-MP2-128-10 on Fashion-MNIST. The pixels are a constant current into the first layer.
data:
  name: fashion_mnist
  format: {type: IDX}
  transforms: [{type: Normalize, mean: 0.286, std: 0.353}]
  steps: 4
  batch_size: 64
  validation: 0.05

network:
  type: Sequential
  layers:
    - type: Layer
      name: conv1
      connection: {type: Conv2d, in_channels: 1, out_channels: 32, kernel_size: 3, padding: 1}
      between: [{type: MaxPool2d, kernel_size: 2}]
      neuron: &lif {type: LIF, decay: 0.9, reset: subtract}
    - type: Layer
      name: conv2
      connection: {type: Conv2d, in_channels: 32, out_channels: 64, kernel_size: 3, padding: 1}
      between: [{type: MaxPool2d, kernel_size: 2}]
      neuron: *lif
    - {type: Flatten, name: flatten}
    - type: Layer
      name: hidden
      connection: {type: Linear, in_features: 3136, out_features: 128}
      neuron: *lif
    - type: Layer
      name: output
      connection: {type: Linear, in_features: 128, out_features: 10}
      neuron: {type: LI, decay: 0.5}

rules: [{type: BPTT}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.002}
schedule: {type: CosineAnnealingLR, t_max: 3}
train: {epochs: 3}
