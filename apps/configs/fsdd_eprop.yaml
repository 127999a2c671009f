# Spoken digits, learned online by e-prop: 256 recurrent neurons with adaptive thresholds. The rule
# gets 20 steps at a time, and its eligibility traces carry the rest. A step is 10 ms of sound.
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
    - {type: Linear, name: input, in_features: 40, out_features: 256}
    - type: Network
      name: recurrent
      modules:
        cells: {type: AdaptiveLIF, shape: 256, decay: 0.8, reset: subtract, surrogate: triangular,
                surrogate_height: 0.3}
        loop: {type: Lateral, from: cells, to: cells, init: {gain: 0.3}}
    - type: Layer
      name: readout
      connection: {type: Linear, in_features: 256, out_features: 10}
      neuron: {type: LI, decay: 0.98, gain: 0.1}

rules: [{type: EProp, feedback: symmetric}]
loss: {type: CrossEntropy, label_smoothing: 0.1}
optimizer: {type: Adam, lr: 0.005}
schedule: {type: CosineAnnealingLR, t_max: 15}
train: {epochs: 15, truncate: 20, clip_norm: 1, warmup: 20}
