# This recipe for train.py trains ResNet-18 from scratch with the LogitNorm loss.
# The schedule is that of Wei et al. (2022), who train a WRN-40-2 instead.
train: cifar10:train
val: cifar10:test
arch: resnet18
loss: logitnorm:temperature=0.04
epochs: 200
batch_size: 128
lr: 0.1
momentum: 0.9
weight_decay: 5e-4
milestones: [40, 70]  # The learning rate is divided by 10 at these percentages of the run.
