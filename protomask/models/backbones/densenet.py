"""DenseNet-BC for 32 x 32 images (Huang et al., 2017), from densenet-pytorch's blocks."""

from types import SimpleNamespace

from densenet_pytorch.model import DenseBlock, Transition
from torch import Tensor, nn

from protomask import limits
from protomask.errors import InputError

GROWTH = 12
_LAYER = SimpleNamespace(growth_rate=GROWTH, bn_size=4, drop_rate=0.0, memory_efficient=False)


class DenseNet(nn.Module):
    """A DenseNet-BC classifier for 32 x 32 images.

    It has a 3 x 3 stem without pooling, and three dense blocks. At depth 100, the feature vector
    that enters its final layer has 342 dimensions.
    """

    def __init__(self, num_classes: int, depth: int = 100) -> None:
        super().__init__()
        layers, remainder = divmod(depth - 4, 6)
        if remainder or not 10 <= depth <= limits.DENSENET_DEPTH:
            raise InputError(
                f"A DenseNet's depth is 6n + 4, from 10 to {limits.DENSENET_DEPTH}, not {depth}."
            )
        width = 2 * GROWTH
        self.features = nn.Sequential()
        self.features.add_module("stem", nn.Conv2d(3, width, 3, padding=1, bias=False))
        for stage in (1, 2, 3):
            self.features.add_module(f"block{stage}", DenseBlock(layers, width, _LAYER))
            width += layers * GROWTH
            if stage < 3:
                self.features.add_module(f"transition{stage}", Transition(width, width // 2))
                width //= 2
        self.features.add_module("norm", nn.BatchNorm2d(width))
        self.features.add_module("relu", nn.ReLU(inplace=True))
        self.fc = nn.Linear(width, num_classes)

        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
        nn.init.zeros_(self.fc.bias)

    def forward(self, images: Tensor) -> Tensor:
        return self.fc(self.features(images).mean(dim=(2, 3)))
