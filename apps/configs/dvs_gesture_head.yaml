# Gives a gesture backbone a new two-layer head for DVS-Gesture; see finetune_head.yaml.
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

# Used only when --from is a file of bare weights, such as BIDL's best.pth.
network:
  type: SeqClif3Flif2DgItout
  classes: 11

finetune:
  cut: flif1
  head:
    - {type: MeanDecoder}
    - {type: Linear, in_features: 256, out_features: 256, bias: false}
    - {type: ReLU}
    - {type: Linear, in_features: 256, out_features: 11, bias: false}

rules: [{type: BPTT}]
loss: {type: CrossEntropy, over_time: last}
optimizer: {type: SGD, lr: 0.1}
train: {epochs: 30}
