# Spoken digits, by two recurrent layers of 128 adLIF neurons. Each neuron learns its two time
# constants and its adaptation. A step is 10 ms of sound.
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
    - {type: Linear, name: input, in_features: 40, out_features: 128, bias: false}
    - &norm {type: BatchNorm, num_features: 128, over_time: true}
    - &recurrent
      type: Network
      modules:
        cells:
          type: AdLIF
          shape: 128
          gain: 4
          surrogate_height: 0.4
          learn:  # the paper's ranges are for steps of 1 to 4 ms
            - {option: tau, min: 2, max: 10}
            - {option: tau_w, min: 10, max: 60}
            - {option: a, min: 0, max: 5}
            - {option: b, min: 0, max: 10}
        loop: {type: Linear, from: cells, to: cells, bias: false, init: {gain: 0.3}}
    - &dropout {type: Dropout, p: 0.15}
    - {type: Linear, name: hidden, in_features: 128, out_features: 128, bias: false}
    - *norm
    - *recurrent
    - *dropout
    - type: Layer
      name: readout
      connection: {type: Linear, in_features: 128, out_features: 10}
      neuron: {type: LI, decay: 0.8}

rules: [{type: BPTT}]
loss: {type: CrossEntropy, label_smoothing: 0.1}
optimizer: {type: Adam, lr: 0.01}
schedule: {type: CosineAnnealingLR, t_max: 30}
train: {epochs: 30, clip_norm: 1, warmup: 20}
