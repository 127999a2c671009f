# 16C5-AP2-32C5-AP2-10 on N-MNIST, as 10 binary frames of 30 ms. Unlike nmnist_conv, it pools by averaging and has a
# spiking output, so it can be written as NIR, and snnTorch and SpikingJelly can import that.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  transforms:
    - &frames {type: Frames, steps: 10, step_us: 30000, binary: true}
  train_transforms:
    - *frames
    - {type: RandomCropVideo, size: 34, padding: 2}
  batch_size: 32

network:
  type: Sequential
  layers:
    - {type: Input, name: input, shape: [2, 34, 34]}
    - type: Layer
      name: conv1
      connection: {type: Conv2d, in_channels: 2, out_channels: 16, kernel_size: 5}
      between: [{type: AvgPool2d, kernel_size: 2}]
      neuron: &lif {type: LIF, decay: 0.5, threshold: 0.5}
    - type: Layer
      name: conv2
      connection: {type: Conv2d, in_channels: 16, out_channels: 32, kernel_size: 5}
      between: [{type: AvgPool2d, kernel_size: 2}]
      neuron: *lif
    - {type: Flatten, name: flatten}
    - type: Layer
      name: output
      connection: {type: Linear, in_features: 800, out_features: 10}
      neuron: *lif

rules: [{type: BPTT}]
loss: {type: CrossEntropy, scale: 10}
optimizer: {type: Adam, lr: 0.004}
schedule: {type: CosineAnnealingLR, t_max: 15}
train: {epochs: 15}
