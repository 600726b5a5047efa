# This recipe fits a new classification layer on a frozen, pretrained backbone.
# Use it with: train.py --train FOLDER
frozen: true
held_out: 0.2
# The settings below apply only with --unfreeze, which then also trains the backbone.
epochs: 4
batch_size: 32
lr: 0.001
milestones: [75]
