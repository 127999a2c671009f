# BIDL's gesture network on DVS-Gesture, with its training settings.
data:
  name: dvs_gesture
  format: {type: DVSGesture}
  transforms:
    - &shrink {type: Downsample, size: 40}
    - &frames {type: Frames, steps: 60, step_us: 25000, from_first_event: true, transpose: true}
  train_transforms:
    - *shrink
    - {<<: *frames, random_start: true, jitter_us: 250}
    - {type: RandomCropVideo, size: 40, padding: 4}
  batch_size: 16

network:
  type: SeqClif3Flif2DgItout
  classes: 11
  norm_momentum: 0.005  # a step; at BIDL's 0.1 the running statistics are those of the last batch

rules: [{type: BPTT}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.001, weight_decay: 0.0001}
schedule: {type: MultiStepLR, milestones: [60, 90]}
train: {epochs: 100}
