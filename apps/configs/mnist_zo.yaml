# The network of mnist_forward, trained from losses alone by zeroth-order SGD, in the memory of
# inference. docs/zeroth-order.md explains the two rates and the large batch.
data:
  name: mnist
  format: {type: IDX}
  transforms: [{type: Normalize, mean: 0.13, std: 0.31}]
  steps: 1
  batch_size: 256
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
    - {type: Linear, name: dense, in_features: 512, out_features: 10, weight: 0}

rules: [{type: ZOSGD, epsilon: 0.001, directions: 2}]
loss: {type: CrossEntropy}
optimizer: {type: SGD, lr: 0.00003}
parameter_groups: [{parameters: [dense], lr: 0.001}]
schedule: {type: CosineAnnealingLR, t_max: 40}
train: {epochs: 40}
