# 32C3-MP2-64C3-MP2-256-10 on Fashion-MNIST, with norms over time. The pixels are a constant current
# into the first layer.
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
      connection: {type: Conv2d, in_channels: 1, out_channels: 32, kernel_size: 3, padding: 1, bias: false}
      between: [{type: MaxPool2d, kernel_size: 2}, {type: BatchNorm, num_features: 32, over_time: true}]
      neuron: &lif {type: LIF, decay: 0.5, reset: subtract}
    - type: Layer
      name: conv2
      connection: {type: Conv2d, in_channels: 32, out_channels: 64, kernel_size: 3, padding: 1, bias: false}
      between: [{type: MaxPool2d, kernel_size: 2}, {type: BatchNorm, num_features: 64, over_time: true}]
      neuron: *lif
    - {type: Flatten, name: flatten}
    - {type: Dropout, name: dropout, p: 0.25}
    - type: Layer
      name: hidden
      connection: {type: Linear, in_features: 3136, out_features: 256, bias: false}
      between: [{type: BatchNorm, num_features: 256, over_time: true}]
      neuron: *lif
    - type: Layer
      name: output
      connection: {type: Linear, in_features: 256, out_features: 10}
      neuron: {type: LI, decay: 0}

rules: [{type: BPTT}]
loss: {type: CrossEntropy, label_smoothing: 0.1}
optimizer: {type: AdamW, lr: 0.003, weight_decay: 0.05}
schedule: {type: CosineAnnealingLR, t_max: 6}
train: {epochs: 6}
