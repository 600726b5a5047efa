# train.py --ckpt F --outliers SRC: fine-tuning with Outlier Exposure, as in Hendrycks et al. (2019).
train: cifar10:train
val: cifar10:test
loss: outlier_exposure:weight=0.5
epochs: 10
batch_size: 128
outlier_batch_size: 256
optimizer: nesterov
scheduler: cosine  # lowered each epoch, where they lower it each step
lr: 0.001
momentum: 0.9
weight_decay: 5e-4
