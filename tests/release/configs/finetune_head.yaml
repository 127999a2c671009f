# Carries nmnist_backbone over to another sensor, MNIST seen through frame differences, with BIDL's
# two-layer head: no biases, the mean of the features over time, and plain gradient descent.
# BIDL's step of 0.1 on the summed gradient is `--set optimizer.lr=1.6`.
data:
  name: mnist
  format: {type: IDX}
  transforms:
    - {type: Saccade, steps: 13, size: 34, path: [[-2, -1], [0, 4], [3, -1], [-2, -1]]}
    - {type: FrameDifference, threshold: 0.15}
  validation: 0.01
  train_samples: 3000
  test_samples: 2000
  batch_size: 16

finetune:
  cut: flif1
  head:
    - {type: MeanDecoder}
    - {type: Linear, in_features: 256, out_features: 256, bias: false}
    - {type: ReLU}
    - {type: Linear, in_features: 256, out_features: 10, bias: false}

rules: [{type: BPTT}]
loss: {type: CrossEntropy, over_time: last}
optimizer: {type: SGD, lr: 0.1}
train: {epochs: 5}
