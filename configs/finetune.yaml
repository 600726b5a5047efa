# train.py --train FOLDER: a new head on a frozen, pretrained backbone.
frozen: true
held_out: 0.2
# For --unfreeze only:
epochs: 4
batch_size: 32
lr: 0.001
milestones: [75]
