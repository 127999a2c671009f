# The spiking twin of mnist_forward: LIF neurons in the place of its ReLUs, over four steps.
data:
  name: mnist
  format: {type: IDX}
  transforms: [{type: Normalize, mean: 0.13, std: 0.31}]
  steps: 4
  batch_size: 128
  eval_batch_size: 500
  validation: 0.05

network:
  type: Sequential
  layers:
    - &conv {type: Conv2d, name: conv1, in_channels: 1, out_channels: 8, kernel_size: 3, padding: 1, stride: 2,
             init: {type: kaiming_normal}}
    - &cells {type: LIF, decay: 0.5, threshold: 0.5, surrogate: triangular}
    - {<<: *conv, name: conv2, in_channels: 8, out_channels: 16}
    - *cells
    - {<<: *conv, name: conv3, in_channels: 16, out_channels: 16, stride: 1}
    - *cells
    - {<<: *conv, name: conv4, in_channels: 16, out_channels: 32}
    - *cells
    - {<<: *conv, name: conv5, in_channels: 32, out_channels: 32, stride: 1}
    - *cells
    - {type: Flatten}
    - {type: Linear, name: dense, in_features: 512, out_features: 10}

rules: [{type: NodePerturbation}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.003}
schedule: {type: CosineAnnealingLR, t_max: 6}
train: {epochs: 6, warmup: 20}
