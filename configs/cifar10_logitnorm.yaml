# train.py: LogitNorm from scratch, on the schedule of Wei et al. (2022). They use a WRN-40-2.
train: cifar10:train
val: cifar10:test
arch: resnet18
loss: logitnorm:temperature=0.04
epochs: 200
batch_size: 128
lr: 0.1
momentum: 0.9
weight_decay: 5e-4
milestones: [40, 70]  # percent of the run
