# Five convolutions with LIF neurons and a dense layer, trained from losses alone by zeroth-order SGD.
# docs/rules.md explains the identity start, the scale of the logits and the large batch.
data:
  name: mnist
  format: {type: IDX}
  steps: 2
  batch_size: 512
  validation: 0.02

network:
  type: Sequential
  layers:
    - {type: Conv2d, in_channels: 1, out_channels: 8, kernel_size: 4, stride: 4, bias: false, init: {type: kaiming_normal, gain: 2}}
    - &cells {type: LIF, decay: 0.9, threshold: 0.5}
    - &mix {type: Conv2d, in_channels: 8, out_channels: 8, kernel_size: 1, bias: false, init: {type: dirac}}
    - *cells
    - *mix
    - *cells
    - *mix
    - *cells
    - *mix
    - *cells
    - {type: Flatten}
    - {type: Linear, in_features: 392, out_features: 10, bias: false, weight: 0}

rules: [{type: ZOSGD, epsilon: 0.001, directions: 2}]
loss: {type: CrossEntropy, scale: 20}
optimizer: {type: SGD, lr: 0.00006}
schedule: {type: CosineAnnealingLR, t_max: 30}
train: {epochs: 30}
