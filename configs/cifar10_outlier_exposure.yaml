# This recipe fine-tunes a classifier with Outlier Exposure, as in Hendrycks et al. (2019).
# Use it with: train.py --ckpt CHECKPOINT --outliers DATASET
train: cifar10:train
val: cifar10:test
loss: outlier_exposure:weight=0.5
epochs: 10
batch_size: 128
outlier_batch_size: 256
optimizer: nesterov
scheduler: cosine  # The learning rate falls once per epoch here, and once per step in that paper.
lr: 0.001
momentum: 0.9
weight_decay: 5e-4
