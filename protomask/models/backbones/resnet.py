"""ResNet-18 for 32 x 32 images (He et al., 2016), from torchvision's."""

from torch import nn
from torchvision.models import resnet18


def cifar_resnet18(num_classes: int, max_pool: bool = False, stem_stride: int = 1) -> nn.Module:
    """Build a ResNet-18 for 32 x 32 images, with 512 features.

    It has a 3 x 3 stem and by default no max-pooling, so that small images keep their detail.
    """
    model = resnet18(num_classes=num_classes)
    model.conv1 = nn.Conv2d(3, 64, 3, stem_stride, padding=1, bias=False)
    nn.init.kaiming_normal_(model.conv1.weight, mode="fan_out", nonlinearity="relu")
    if not max_pool:
        model.maxpool = nn.Identity()
    return model
