# This recipe fine-tunes a classifier with energy margins, as in Liu et al. (2020).
# Use it with: train.py --ckpt CHECKPOINT --outliers DATASET
train: cifar10:train
val: cifar10:test
loss: energy_margin:weight=0.1,m_in=-23,m_out=-5
epochs: 10
batch_size: 128
outlier_batch_size: 256
optimizer: nesterov
scheduler: cosine  # The learning rate falls once per epoch here, and once per step in that paper.
lr: 0.001
momentum: 0.9
weight_decay: 5e-4
