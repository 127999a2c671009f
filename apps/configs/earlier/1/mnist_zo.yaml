# Five convolutions and a dense layer on MNIST, trained from losses alone by zeroth-order SGD.
# docs/rules.md explains the identity start, the scale of the logits and the large batch.
data:
  name: mnist
  format: {type: IDX}
  steps: 1
  batch_size: 256
  validation: 0.02

network:
  type: Sequential
  layers:
    - {type: Conv2d, in_channels: 1, out_channels: 16, kernel_size: 5, bias: false, init: {type: kaiming_normal}}
    - {type: MaxPool2d, kernel_size: 4}
    - {type: ReLU}
    - &mix {type: Conv2d, in_channels: 16, out_channels: 16, kernel_size: 1, bias: false, init: {type: dirac}}
    - {type: ReLU}
    - *mix
    - {type: ReLU}
    - *mix
    - {type: ReLU}
    - *mix
    - {type: ReLU}
    - {type: Flatten}
    - {type: Linear, in_features: 576, out_features: 10, bias: false, weight: 0}

rules: [{type: ZOSGD, epsilon: 0.001, directions: 2}]
loss: {type: CrossEntropy, scale: 20}
optimizer: {type: SGD, lr: 0.000017}
schedule: {type: CosineAnnealingLR, t_max: 40}
train: {epochs: 40}
