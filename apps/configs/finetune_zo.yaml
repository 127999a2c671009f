# A new head on nmnist_backbone, trained by zeroth-order SGD: forward passes only.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  transforms: [{type: Frames, steps: 12, step_us: 25000}]
  batch_size: 16

finetune:
  cut: flif1
  head:
    - {type: MeanDecoder}
    - {type: Linear, in_features: 256, out_features: 10, weight: 0}

rules: [{type: ZOSGD}]
loss: {type: CrossEntropy, over_time: last}
optimizer: {type: SGD, lr: 0.02}
train: {epochs: 30}
