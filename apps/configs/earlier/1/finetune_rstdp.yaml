# Adapts nmnist_backbone to a sensor with hot pixels. The norms re-estimate their statistics without
# labels, and then 7 neurons a class learn by R-STDP, one sample at a time.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  transforms:
    - {type: Frames, steps: 12, step_us: 25000}
    - {type: RandomNoise, level: 0.4}
    # - {type: HotPixelFilter}
  batch_size: 1
  eval_batch_size: 32

finetune:
  cut: flif1
  adapt_norms: 300
  head:
    - {type: AdaptiveFcLif, in_features: 256, out_features: 70}

rules:
  - type: RSTDP
    neurons_per_class: 7
    homeostasis: {increment: 0.01, target_rate: 100}  # BIDL has none: increment 0
train: {epochs: 5, readout: groups}
