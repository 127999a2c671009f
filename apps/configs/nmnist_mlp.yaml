# 2312-512-10 on N-MNIST, as 30 binary frames of 10 ms.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  transforms:
    - {type: Frames, steps: 30, step_us: 10000, binary: true}
    - {type: Flatten}
  batch_size: 64

network:
  type: Sequential
  layers:
    - type: Layer
      name: hidden
      connection: {type: Linear, in_features: 2312, out_features: 512}
      neuron: {type: LIF, decay: 0.9}
    - type: Layer
      name: output
      connection: {type: Linear, in_features: 512, out_features: 10}
      neuron: {type: LI, decay: 0.5}

rules: [{type: BPTT}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.002}
schedule: {type: CosineAnnealingLR, t_max: 15}
train: {epochs: 15}
