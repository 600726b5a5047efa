"""WideResNet for 32 x 32 images (Zagoruyko and Komodakis, 2016), with its usual layer names."""

import torch.nn.functional as F
from torch import Tensor, nn

from protomask import limits
from protomask.errors import InputError


class WideResNet(nn.Module):
    """A WideResNet classifier for 32 x 32 images.

    It has three groups of pre-activation blocks, with 16, 32 and 64 times `width` channels.
    """

    def __init__(self, num_classes: int, depth: int = 28, width: int = 10) -> None:
        super().__init__()
        blocks, remainder = divmod(depth - 4, 6)
        if remainder or not 10 <= depth <= limits.DENSENET_DEPTH or not 1 <= width <= 64:
            raise InputError(f"A WideResNet's depth is 6n + 4, from 10, not {depth} (x {width}).")
        self.conv1, channels = nn.Conv2d(3, 16, 3, padding=1, bias=False), 16
        for group in (1, 2, 3):
            layer, wider = nn.Sequential(), 2 ** (3 + group) * width
            for block in range(blocks):
                layer.append(_Block(channels, wider, 2 if group > 1 and block == 0 else 1))
                channels = wider
            self.add_module(f"block{group}", nn.ModuleDict({"layer": layer}))
        self.bn1, self.relu = nn.BatchNorm2d(channels), nn.ReLU(inplace=True)
        self.fc = nn.Linear(channels, num_classes)

    def forward(self, images: Tensor) -> Tensor:
        maps = self.conv1(images)
        for group in (1, 2, 3):
            maps = self.get_submodule(f"block{group}.layer")(maps)
        return self.fc(self.relu(self.bn1(maps)).mean(dim=(2, 3)))


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.bn1 = nn.BatchNorm2d(inputs)
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.convShortcut = None
        if inputs != outputs:
            self.convShortcut = nn.Conv2d(inputs, outputs, 1, stride, bias=False)

    def forward(self, maps: Tensor) -> Tensor:
        active = F.relu(self.bn1(maps))
        shortcut = maps if self.convShortcut is None else self.convShortcut(active)
        return shortcut + self.conv2(F.relu(self.bn2(self.conv1(active))))
