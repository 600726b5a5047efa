"""An implementation of `Transform.resize` that can be exported to ONNX, for any image size.

Pillow resamples horizontally and then vertically, each time with a matrix of filter weights, and
rounds to integers in between. This module does the same, but only for the pixels inside the crop.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from protomask.data.fingerprints import scramble
from protomask.data.preprocessing.transform import Transform


def _cubic(x: Tensor) -> Tensor:
    inner, outer = (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2
    return torch.where(x < 1, inner, outer * (x < 2))


def _sinc(x: Tensor) -> Tensor:
    angle = math.pi * x.abs().clamp(min=1e-6)
    return angle.sin() / angle


#: For each interpolation filter, the function from a signed distance in pixels to a weight.
_FILTERS: dict[str, Callable[[Tensor], Tensor]] = {
    "bilinear": lambda x: (1 - x.abs()).clamp(min=0),
    "hamming": lambda x: _sinc(x) * (0.54 + 0.46 * (math.pi * x).cos()) * (x.abs() < 1),
    "bicubic": lambda x: _cubic(x.abs()),
    "lanczos": lambda x: _sinc(x) * _sinc(x / 3) * (x.abs() < 3),
}


def _resamples_down_first() -> bool:
    """Return whether the installed Pillow resizes a very tall image vertically first.

    Pillow resizes in two passes, normally horizontal and then vertical. Newer versions swap the
    passes if the height shrinks far more than the width. The order changes the rounding of pixel
    values, so code that reproduces Pillow's output must use the same order.
    """
    image = Image.fromarray(scramble(np.arange(40 * 9)).astype(np.uint8).reshape(40, 9))
    return image.resize((8, 8)).tobytes() == image.resize((9, 8)).resize((8, 8)).tobytes()


_DOWN_FIRST = _resamples_down_first()


def resized(image: Tensor, transform: Transform) -> Tensor:
    """Resize and crop a uint8 H x W x 3 image as `transform` does, with only ONNX operators.

    The result is a uint8 batch of one image, 1 x C x H x W.
    """
    channels, *crop = transform.shape
    pixels = image.permute(2, 0, 1).float()
    if channels == 1:
        luma = pixels.new_tensor([19595, 38470, 7471]).view(3, 1, 1) / 65536
        pixels = _rounded((pixels * luma).sum(dim=0, keepdim=True))
    centres = [torch.arange(side, device=image.device).double() + 0.5 for side in image.shape[:2]]
    sides = torch.stack([each[-1] + 0.5 for each in centres])
    targets = _resized_sides(sides, transform)
    rows, columns = (
        _weights(centres[at], sides[at], targets[at], crop[at], transform) for at in (0, 1)
    )
    both = rows @ _rounded(pixels @ columns.T)
    if _DOWN_FIRST:
        lost = sides - targets
        is_tall = (lost[0] > 0) & (lost[0] > 2 * lost[1])
        both = torch.where(is_tall, _rounded(rows @ pixels) @ columns.T, both)
    pixels = _rounded(both)
    covered = (rows.sum(dim=1)[:, None] > 0.5) & (columns.sum(dim=1) > 0.5)
    fill = pixels.new_tensor(transform.fill).view(-1, 1, 1)
    return torch.where(covered, pixels, fill).to(torch.uint8)[None]


def _resized_sides(sides: Tensor, transform: Transform) -> Tensor:
    side, mode = transform.shorter_side, transform.crop_mode
    box = torch.ones_like(sides) * sides.new_tensor(side or transform.size)
    if side is None or mode == "squash":
        return box
    if isinstance(side, int) and mode != "border":
        return (side * sides / sides.min()).floor()
    ratio = (sides / box).max() if mode == "border" else (sides / box).min()
    return (sides / ratio).round().clamp(min=1)


def _weights(
    centres: Tensor, side: Tensor, target: Tensor, crop: int, transform: Transform
) -> Tensor:
    """Return the matrix that resizes and crops one image axis, with shape `crop` x `side`.

    The axis is resized from `side` to `target` pixels, and the central `crop` pixels are kept.
    Entry (i, j) is the weight of input pixel j in output pixel i. `centres` holds the coordinates
    of the input pixels' centres.

    If `crop` is larger than `target`, the output is padded at both ends. All weights of a padding
    pixel are zero.
    """
    half = (target - crop) / 2
    corner = half.floor() if transform.crop_mode == "center_floor" else half.round()
    kept = torch.where(half < 0, -(-half).floor(), corner) + torch.arange(crop, device=side.device)
    scale = side / target
    distance = centres - ((kept + 0.5) * scale)[:, None]
    weights = _FILTERS[transform.interpolation]((distance / scale.clamp(min=1)).float())
    weights = weights * ((kept >= 0) & (kept < target))[:, None]
    return weights / weights.sum(dim=1, keepdim=True).clamp(min=1e-9)


def _rounded(pixels: Tensor) -> Tensor:
    return (pixels + 0.5).floor().clamp(0, 255)
