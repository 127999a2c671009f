# Teaches nmnist_eight the digits 8 and 9 from five recordings each, one at a time, and tests on all
# ten. --seed draws other recordings.
data:
  name: nmnist
  format: {type: EventFolder, sensor: [34, 34]}
  train_classes: [8, 9]
  per_class: 5
  transforms: [{type: Frames, steps: 10, step_us: 30000, binary: true}]
  batch_size: 1
  eval_batch_size: 32

finetune: {new_classes: true}
rules: [{type: Prototypes}]
train: {epochs: 1}
