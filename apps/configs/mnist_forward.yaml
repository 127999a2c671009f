# Five convolutions and a dense layer on MNIST, trained from forward passes alone: node perturbation
# measures how each layer moves the outputs. To read only losses, see docs/rules.md.
data:
  name: mnist
  format: {type: IDX}
  transforms: [{type: Normalize, mean: 0.13, std: 0.31}]
  steps: 1
  batch_size: 128
  eval_batch_size: 500
  validation: 0.05

network:
  type: Sequential
  layers:
    - &conv {type: Conv2d, name: conv1, in_channels: 1, out_channels: 8, kernel_size: 3, padding: 1, stride: 2,
             init: {type: kaiming_normal}}
    - {type: ReLU}
    - {<<: *conv, name: conv2, in_channels: 8, out_channels: 16}
    - {type: ReLU}
    - {<<: *conv, name: conv3, in_channels: 16, out_channels: 16, stride: 1}
    - {type: ReLU}
    - {<<: *conv, name: conv4, in_channels: 16, out_channels: 32}
    - {type: ReLU}
    - {<<: *conv, name: conv5, in_channels: 32, out_channels: 32, stride: 1}
    - {type: ReLU}
    - {type: Flatten}
    - {type: Linear, name: dense, in_features: 512, out_features: 10}

rules: [{type: NodePerturbation}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.003}
schedule: {type: CosineAnnealingLR, t_max: 8}
train: {epochs: 8, warmup: 20}
