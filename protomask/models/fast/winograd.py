"""Wide 3 x 3 convolutions by Winograd's F(4 x 4, 3 x 3) (Lavin and Gray, 2016).

Each 6 x 6 tile d gives 4 x 4 outputs as A' ((G g G') * (B' d B)) A, with 36 products where the
direct sum has 144. With these points, the rounding error is about twice the direct sum's.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_POINTS = (0, 5 / 8, -5 / 8, 3 / 2, -3 / 2)  # and infinity
#: In narrower layers the transforms cost what is saved. The weights grow fourfold, so the widest
#: layers are left alone too.
_CHANNELS, _FEWEST_TILES = range(256, 513), 16
_GEOMETRY = [0, 0], [1, 1], [1, 1], 36


class _Transforms(NamedTuple):
    """For flattened tiles."""

    tile: Tensor
    kernel: Tensor
    output: Tensor
    #: The 36 products that give 1 in every output.
    ones: Tensor


def suits(weight: Tensor, geometry: tuple[Any, ...], shape: torch.Size) -> bool:
    """`geometry` is the padding, stride, dilation and groups."""
    if weight.shape[2:] != (3, 3) or geometry != ([1, 1], [1, 1], [1, 1], 1) or len(shape) != 4:
        return False
    tiles = shape[0] * _tiles(shape[2]) * _tiles(shape[3])
    is_filled = shape[0] * shape[2] * shape[3] >= 0.7 * 16 * tiles
    return is_filled and tiles >= _FEWEST_TILES and all(n in _CHANNELS for n in weight.shape[:2])


def convolution(
    weight: Tensor, bias: Tensor | None, shape: torch.Size, relu: bool
) -> Callable[..., Tensor]:
    count, inputs, height, width = shape
    rows, columns, outputs = _tiles(height), _tiles(width), len(weight)
    tiles, transforms, operators = count * rows * columns, _transforms(), torch.ops.mkldnn
    kernels = (transforms.kernel @ weight.reshape(-1, 9).T).view(-1, inputs, 1, 1)
    packed = operators._reorder_convolution_weight(kernels, *_GEOMETRY, [1, 36 * inputs, tiles, 1])
    biases = None if bias is None else torch.outer(transforms.ones, bias).flatten()
    margins = 0, 0, 1, 4 * columns + 1 - width, 1, 4 * rows + 1 - height

    def winograd(maps: Tensor, residual: Tensor | None) -> Tensor:
        windows = F.pad(maps.permute(0, 2, 3, 1), margins).unfold(1, 6, 4).unfold(2, 6, 4)
        windows = windows.permute(0, 1, 2, 4, 5, 3).reshape(tiles, 36, inputs)
        spread = torch.bmm(transforms.tile.expand(tiles, -1, -1), windows)
        # One group for each of a tile's 36 places.
        products = operators._convolution_pointwise.default(
            _as_maps(spread.view(1, tiles, 1, -1)), packed, biases, *_GEOMETRY, "none", [], ""
        )
        products = products.permute(0, 2, 3, 1).view(tiles, 36, outputs)
        blocks = torch.bmm(transforms.output.expand(tiles, -1, -1), products)
        blocks = blocks.view(count, rows, columns, 4, 4, outputs).transpose(2, 3)
        result = _as_maps(blocks.reshape(count, 4 * rows, 4 * columns, -1)[:, :height, :width])
        result = result.contiguous(memory_format=torch.channels_last)
        result = result if residual is None else result.add_(residual)
        return result.relu_() if relu else result

    return winograd


def _as_maps(channels_last: Tensor) -> Tensor:
    return channels_last.permute(0, 3, 1, 2)


def _tiles(side: int) -> int:
    return -(-side // 4)


@cache
def _transforms() -> _Transforms:
    def powers(count: int) -> Tensor:
        """A polynomial's values at the points, from its `count` coefficients."""
        finite = torch.vander(torch.tensor(_POINTS, dtype=torch.float64), count, increasing=True)
        return torch.cat([finite, torch.eye(count, dtype=torch.float64)[-1:]])

    by_side = powers(6).inverse().T, powers(3), powers(4).T
    tile, kernel, output = (torch.kron(part.contiguous(), part.contiguous()) for part in by_side)
    ones = output.pinverse().sum(dim=1)
    return _Transforms(*(part.float() for part in (tile, kernel, output, ones)))
