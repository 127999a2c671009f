# Adapts nmnist_backbone to a sensor with hot pixels. The norms re-estimate their statistics without
# labels. Then 8 neurons a class learn by R-STDP from the last convolution, one sample at a time.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  transforms:
    - {type: Frames, steps: 12, step_us: 25000}
    - {type: RandomNoise, level: 0.4}
    # - {type: HotPixelFilter}
  augment: [{type: RandomCropVideo, size: 34, padding: 1}]
  batch_size: 1
  eval_batch_size: 32

finetune:
  cut: flatten
  adapt_norms: 300
  head:
    - {type: AdaptiveFcLif, in_features: 1600, out_features: 80, norm_state: false, lif: {alpha: 0}}

rules:
  - type: RSTDP
    neurons_per_class: 8
    a_plus: 0.005
    a_minus: 0
    pre_trace: {tau: 0.3}  # a step is a whole frame, so a spike pairs with little but its own
    baseline_tau: 1000
    anneal_ms: 40000
    homeostasis: {increment: 0.001, target_rate: 115}
train: {epochs: 40, readout: groups}
