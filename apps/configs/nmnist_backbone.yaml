# BIDL's gesture network at a quarter of the width, on N-MNIST as 12 frames of 25 ms.
# finetune_head.yaml and finetune_rstdp.yaml start from it.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  transforms:
    - &frames {type: Frames, steps: 12, step_us: 25000}
  train_transforms:
    - *frames
    - {type: RandomCropVideo, size: 34, padding: 2}
  batch_size: 20

network:
  type: SeqClif3Flif2DgItout
  input: [2, 34, 34]
  channels: [16, 32, 64]
  hidden: 256
  classes: 10
  norm_momentum: 0.005  # a step; at BIDL's 0.1 the running statistics are those of the last batch
  lif: {noise: 0}  # BIDL's is 0.001, which makes training slower

rules: [{type: BPTT}]
loss: {type: CrossEntropy, scale: 4}
optimizer: {type: Adam, lr: 0.004, weight_decay: 0.0001}
schedule: {type: CosineAnnealingLR, t_max: 15}
train: {epochs: 15}
