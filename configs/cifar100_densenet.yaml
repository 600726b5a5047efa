# This recipe for train.py trains DenseNet-BC-100 on CIFAR-100 with the HIMPLoS paper's schedule.
train: cifar100:train
val: cifar100:test
arch: densenet
depth: 100
epochs: 100
batch_size: 128
lr: 0.1
momentum: 0.9
weight_decay: 1e-4
milestones: [50, 75, 90]  # The learning rate is divided by 10 at these percentages of the run.
