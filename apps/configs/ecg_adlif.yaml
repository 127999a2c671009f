# The phase of the heartbeat in each step of a spike-coded ECG, by two recurrent layers of 36 adLIF
# neurons. As in the published figures, steps without a label count as class 0.
data:
  name: ecg_qtdb
  format: {type: Arrays, layout: tc, task: classes}
  batch_size: 16
  validation: 0.1

network:
  type: Sequential
  layers:
    - {type: Linear, name: input, in_features: 4, out_features: 36, init: {gain: 8}}
    - &recurrent
      type: Network
      modules:
        cells:
          type: AdLIF
          shape: 36
          surrogate: exponential
          surrogate_height: 0.5
          learn: [{option: a, max: 60}, {option: b, max: 120}]
        loop: {type: Linear, from: cells, to: cells, bias: false}
    - {type: Linear, name: hidden, in_features: 36, out_features: 36, init: {gain: 8}}
    - *recurrent
    - type: Layer
      name: readout
      connection: {type: Linear, in_features: 36, out_features: 6}
      neuron: {type: LI, decay: 0.8}

rules: [{type: BPTT}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.02}
schedule: {type: CosineAnnealingLR, t_max: 50}
train: {epochs: 50, clip_norm: 1, warmup: 20}
