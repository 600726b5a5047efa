# These settings for evaluate.py test MobileNetV2 on the HIMPLoS paper's ImageNet benchmark.
# The weights are downloaded, unless you give a local file with --ckpt.
arch: torchvision:mobilenet_v2
weights: IMAGENET1K_V1
benchmark: imagenet
