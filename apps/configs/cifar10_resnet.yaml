# A spike-element-wise residual network on CIFAR-10, with norms over time.
data:
  name: cifar10
  format: {type: CIFAR}
  transforms: [{type: Standardize}]
  augment: [{type: RandomCropVideo, size: 32, padding: 2}, {type: Flip}]
  steps: 2
  batch_size: 64
  validation: 0.05

network:
  type: Sequential
  layers:
    - type: Layer
      name: stem
      connection: {type: Conv2d, in_channels: 3, out_channels: 32, kernel_size: 3, padding: 1, bias: false}
      between: [{type: MaxPool2d, kernel_size: 2}, {type: BatchNorm, num_features: 32, over_time: true}]
      neuron: &lif {type: LIF, decay: 0.5, reset: subtract}
    - {type: SEWBlock, name: block1, in_channels: 32, out_channels: 32, neuron: *lif}
    - {type: SEWBlock, name: block2, in_channels: 32, out_channels: 64, stride: 2, neuron: *lif}
    - {type: SEWBlock, name: block3, in_channels: 64, out_channels: 128, stride: 2, neuron: *lif}
    - {type: AvgPool2d, name: pool, kernel_size: 2}
    - {type: Flatten, name: flatten}
    - type: Layer
      name: output
      connection: {type: Linear, in_features: 512, out_features: 10}
      neuron: {type: LI, decay: 0}

rules: [{type: BPTT}]
loss: {type: CrossEntropy, label_smoothing: 0.1}
optimizer: {type: AdamW, lr: 0.004, weight_decay: 0.05}
schedule: {type: CosineAnnealingLR, t_max: 30}
train: {epochs: 30, warmup: 100}
