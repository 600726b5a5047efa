# This recipe for train.py trains ResNet-18 on CIFAR-10 with the HIMPLoS paper's schedule.
train: cifar10:train
val: cifar10:test
arch: resnet18
epochs: 100
batch_size: 128
lr: 0.1
momentum: 0.9
weight_decay: 1e-4
milestones: [50, 75, 90]  # The learning rate is divided by 10 at these percentages of the run.
