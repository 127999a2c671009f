# Five convolutions and a dense layer on MNIST, from a random start, trained from losses alone by
# zeroth-order SGD. docs/rules.md explains the norm and the two rates.
data:
  name: mnist
  format: {type: IDX}
  steps: 1
  batch_size: 64
  eval_batch_size: 500
  validation: 0.05

network:
  type: Sequential
  layers:
    - &conv {type: Conv2d, name: conv1, in_channels: 1, out_channels: 16, kernel_size: 3, padding: 1, bias: false,
             init: {type: kaiming_normal}}
    - {type: MaxPool2d, kernel_size: 4}
    - {type: ReLU}
    - {<<: *conv, name: conv2, in_channels: 16}
    - {type: ReLU}
    - {<<: *conv, name: conv3, in_channels: 16}
    - {type: ReLU}
    - {<<: *conv, name: conv4, in_channels: 16}
    - {type: ReLU}
    - {<<: *conv, name: conv5, in_channels: 16}
    - {type: LayerNorm, shape: [7, 7], affine: false}
    - {type: Flatten}
    - {type: Linear, name: dense, in_features: 784, out_features: 10, weight: 0}

rules: [{type: ZOSGD, epsilon: 0.001}]
loss: {type: CrossEntropy}
optimizer: {type: SGD, lr: 0.00004}
parameter_groups: [{parameters: [dense], lr: 0.0001}]
schedule: {type: CosineAnnealingLR, t_max: 80}
train: {epochs: 80}
