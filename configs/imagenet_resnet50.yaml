# These settings for evaluate.py test ResNet-50 on the HIMPLoS paper's ImageNet benchmark.
# The weights are downloaded, unless you give a local file with --ckpt.
arch: torchvision:resnet50
weights: IMAGENET1K_V1
benchmark: imagenet
