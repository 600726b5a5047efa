"""Extract a feature vector for each patch of an image, for defect detection."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.errors import InputError
from protomask.models.passes import Tap, hooked, logits_in, run_model

#: The relative depths of the transformer blocks to read. Early blocks respond to scratches and
#: specks, and the last block to what the object is.
_DEPTHS = (1 / 3, 1 / 2, 2 / 3, 1)
#: The largest number of class and register tokens that may precede the patch tokens.
_MOST_OTHER_TOKENS = 16


def find_blocks(model: nn.Module, images: Tensor) -> tuple[tuple[Tap, ...], int]:
    """Choose the network blocks whose outputs serve as patch features for defect detection.

    In a vision transformer, up to four blocks at different depths are chosen. In a CNN, two blocks
    at intermediate resolutions are chosen.

    Return two values: the blocks, and the side length of an image patch in pixels. Each block is a
    pair such as `("layer2", 0)`, which means the first time that the module `layer2` runs in a
    forward pass.
    """
    shapes: dict[Tap, torch.Size] = {}

    def note(tap: Tap, taken: Any, output: Any) -> None:
        if isinstance(first := logits_in(output), Tensor) and len(first) == len(images):
            shapes[tap] = first.shape

    def outermost(taps: list[Tap]) -> list[Tap]:
        depth = min((name.count(".") for name, _ in taps), default=0)
        return [tap for tap in taps if tap[0].count(".") == depth]

    modules = dict(model.named_modules())
    with hooked(model, modules, note):
        run_model(model, images)
    convolved = [s[2:] for (name, _), s in shapes.items() if isinstance(modules[name], nn.Conv2d)]
    grids = [grid for grid in dict.fromkeys(convolved) if min(grid) > 1]
    if len(grids) > 1:
        grids = grids[-3:][:2]
        blocks = [outermost([t for t in shapes if shapes[t][2:] == grid])[-1] for grid in grids]
        return tuple(blocks), round(images.shape[2] / grids[-1][0])
    layers = outermost([t for t in shapes if t[0].rpartition(".")[2].isdigit()])
    if not (grids and layers and all(_are_tokens(shapes[tap], grids[0]) for tap in layers)):
        raise InputError(
            "This backbone has neither a token for each patch nor feature maps of several "
            "resolutions, so it cannot show defects. Use the default backbone, another ViT or a "
            "ResNet."
        )
    blocks = [layers[max(round(depth * len(layers)), 1) - 1] for depth in _DEPTHS]
    return tuple(dict.fromkeys(blocks)), images.shape[2] // grids[0][0]


def _are_tokens(shape: torch.Size, grid: torch.Size) -> bool:
    return len(shape) == 3 and 0 <= shape[1] - grid.numel() <= _MOST_OTHER_TOKENS


def on_grid(output: Any, height: int, width: int) -> Tensor:
    """Arrange the output of a network block as a grid with one feature vector per image patch.

    The output may be a transformer's tokens or a CNN's feature map. The result has the shape N x
    height x width x channels, and each vector is normalised to unit length.
    """
    values = logits_in(output).float()
    if values.ndim == 3:
        return F.normalize(values[:, -height * width :], dim=2).unflatten(1, (height, width))
    return F.normalize(F.interpolate(values, (height, width), mode="bilinear")).permute(0, 2, 3, 1)


def stacked(blocks: Sequence[Tensor]) -> Tensor:
    """Stack the patch features from several network blocks into one tensor.

    The result has the shape N x height x width x blocks x channels. If the blocks have different
    numbers of channels, the narrower ones are padded with zeros.
    """
    most = max(block.shape[3] for block in blocks)
    return torch.stack([F.pad(block, (0, most - block.shape[3])) for block in blocks], dim=3)
