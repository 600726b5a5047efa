# evaluate.py: ResNet-50 on the paper's ImageNet benchmark.
# The weights come from the hub, or from a local file with --ckpt.
arch: torchvision:resnet50
weights: IMAGENET1K_V1
benchmark: imagenet
