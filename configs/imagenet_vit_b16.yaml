# These settings for evaluate.py test ViT-B/16 on the HIMPLoS paper's ImageNet benchmark.
# The model was pretrained on ImageNet-21k, and then fine-tuned on ImageNet-1k.
# The weights are downloaded, unless you give a local file with --ckpt.
arch: timm:vit_base_patch16_224
weights: orig_in21k_ft_in1k
benchmark: imagenet
