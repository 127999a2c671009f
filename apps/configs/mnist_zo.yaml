# Five convolutions and a dense layer on MNIST, trained from losses alone by zeroth-order SGD.
data:
  name: mnist
  format: {type: IDX}
  transforms: [{type: Normalize, mean: 0.13, std: 0.31}]
  steps: 1
  batch_size: 16
  eval_batch_size: 256
  validation: 0.05

network:
  type: Sequential
  layers:
    - {type: Conv2d, in_channels: 1, out_channels: 8, kernel_size: 4, stride: 3, init: &init {type: kaiming_normal}}
    - {type: ReLU}
    - {type: Conv2d, in_channels: 8, out_channels: 12, kernel_size: 3, stride: 2, padding: 1, init: *init}
    - {type: ReLU}
    - {type: Conv2d, in_channels: 12, out_channels: 16, kernel_size: 1, init: *init}
    - {type: ReLU}
    - {type: Conv2d, in_channels: 16, out_channels: 16, kernel_size: 1, init: *init}
    - {type: ReLU}
    - {type: Conv2d, in_channels: 16, out_channels: 16, kernel_size: 1, init: *init}
    - {type: ReLU}
    - {type: Flatten}
    - {type: Linear, in_features: 400, out_features: 10, weight: 0}

rules: [{type: ZOSGD, epsilon: 0.001}]
loss: {type: CrossEntropy}
optimizer: {type: SGD, lr: 0.0003}
schedule: {type: CosineAnnealingLR, t_max: 40}
train: {epochs: 40}
