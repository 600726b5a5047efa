# evaluate.py: ViT-B/16 (ImageNet-21k, then 1k) on the paper's ImageNet benchmark.
# The weights come from the hub, or from a local file with --ckpt.
arch: timm:vit_base_patch16_224
weights: orig_in21k_ft_in1k
benchmark: imagenet
