# A network that knows the digits 0 to 7 of N-MNIST. finetune_new_classes teaches it the other two.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  keep_classes: [0, 1, 2, 3, 4, 5, 6, 7]
  transforms: [{type: Frames, steps: 10, step_us: 30000, binary: true}]
  augment: [{type: RandomCropVideo, size: 34, padding: 2}]
  batch_size: 32

network:
  type: Sequential
  layers:
    - type: Layer
      name: conv1
      connection: {type: Conv2d, in_channels: 2, out_channels: 16, kernel_size: 5}
      between: [{type: MaxPool2d, kernel_size: 2}]
      neuron: &lif {type: LIF, decay: 0.5}
    - type: Layer
      name: conv2
      connection: {type: Conv2d, in_channels: 16, out_channels: 32, kernel_size: 5}
      between: [{type: MaxPool2d, kernel_size: 2}]
      neuron: *lif
    - {type: Flatten, name: flatten}
    - type: Layer
      name: features
      connection: {type: Linear, in_features: 800, out_features: 256}
      neuron: *lif
    - {type: Linear, name: scores, in_features: 256, out_features: 8}

rules: [{type: BPTT}]
loss: {type: CrossEntropy, label_smoothing: 0.1}  # leaves features that suit new classes better
optimizer: {type: Adam, lr: 0.004}
schedule: {type: CosineAnnealingLR, t_max: 15}
train: {epochs: 15}
