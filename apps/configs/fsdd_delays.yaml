# Spoken digits, by a feed-forward network whose memory is its delays: each synapse learns one of 0 to
# 24 steps, and the test runs with those rounded. A step is 10 ms of sound.
data:
  name: fsdd
  format: {type: AudioFolder, index: index.csv, target: digit}
  transforms:
    - {type: MelSpectrogram, rate: 8000, n_mels: 40, n_fft: 256, hop_length: 80,
       relative: true, floor: 0.0001, subtract_mean: true}  # so that speakers sound alike
    - {type: Standardize}
    - {type: TimeCrop, steps: 80, pad: true}
  augment: [{type: TimeShift, steps: 10}, {type: TimeMask, steps: 6, channels: 6}]
  batch_size: 32
  validation: 0.1

network:
  type: Sequential
  layers:
    - type: Layer
      name: first
      connection: &delays {type: Linear, in_features: 40, out_features: 128, bias: false,
                           max_delay: 24, learn_delays: {anneal: 230}}
      between: &norm [{type: BatchNorm, num_features: 128, over_time: true}]
      neuron: &lif {type: LIF, decay: 0.5}
    - &dropout {type: Dropout, p: 0.15}
    - type: Layer
      name: second
      connection: {<<: *delays, in_features: 128}
      between: *norm
      neuron: *lif
    - *dropout
    - type: Layer
      name: readout
      connection: {type: Linear, in_features: 128, out_features: 10}
      neuron: {type: LI, decay: 0.8}

rules: [{type: BPTT}]
loss: {type: CrossEntropy, label_smoothing: 0.1}
optimizer: {type: Adam, lr: 0.01}
parameter_groups: [{parameters: "*.learned_delay", lr: 0.1}]
schedule: {type: CosineAnnealingLR, t_max: 12}
train: {epochs: 12, clip_norm: 1, warmup: 20}
