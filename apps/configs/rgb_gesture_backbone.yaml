# BIDL's gesture network on RGB-Gesture, with its training settings.
data:
  name: rgb_gesture
  format: {type: RGBGesture}
  transforms:
    - &shrink {type: Downsample, size: 40}
  train_transforms:
    - *shrink
    - {type: RandomCropVideo, size: 40, padding: 4}
  batch_size: 16

network:
  type: SeqClif3Flif2DgItout
  classes: 11
  norm_momentum: 0.005  # a step; at BIDL's 0.1 the running statistics are those of the last batch

rules: [{type: BPTT}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.001, weight_decay: 0.0001}
train: {epochs: 50}
