# evaluate.py: MobileNetV2 on the paper's ImageNet benchmark.
# The weights come from the hub, or from a local file with --ckpt.
arch: torchvision:mobilenet_v2
weights: IMAGENET1K_V1
benchmark: imagenet
