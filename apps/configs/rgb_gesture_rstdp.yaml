# Adapts a gesture backbone to RGB-Gesture with hot pixels; see finetune_rstdp.yaml.
data:
  name: rgb_gesture
  format: {type: RGBGesture}
  transforms:
    - &shrink {type: Downsample, size: 40}
    - &noise {type: RandomNoise, level: 0.4}
  train_transforms:
    - *shrink
    - {type: RandomCropVideo, size: 40, padding: 4}
    - *noise
  batch_size: 1
  eval_batch_size: 16

# Used only when --from is a file of bare weights, such as BIDL's best.pth.
network:
  type: SeqClif3Flif2DgItout
  classes: 11

finetune:
  cut: flif1
  adapt_norms: 300
  head:
    - {type: AdaptiveFcLif, in_features: 256, out_features: 77}

rules:
  - type: RSTDP
    neurons_per_class: 7
    homeostasis: {increment: 0.01, target_rate: 100}  # BIDL has none: increment 0
train: {epochs: 30, readout: groups}
