"""`Transform`, the description of a model's preprocessing that is saved with its weights."""

import math
import numbers
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from protomask import limits
from protomask.errors import InputError, check_counts, unknown
from protomask.tracing import is_exporting

_FILTERS = {member.name.lower(): member for member in Image.Resampling}


CROP_MODES = ("center", "center_floor", "squash", "border")
Side = int | tuple[int, int]


@dataclass(frozen=True)
class Transform:
    """The preprocessing that turns an image into a model's input: resize, crop and normalise.

    Args:
        size: The size of the model's input in pixels, as one side or as (height, width).
        mean: The mean to subtract from each channel, for pixel values in [0, 1]. If there is only
            one value, images are converted to greyscale.
        std: The standard deviation to divide each channel by, on the same scale as `mean`.
        shorter_side: The length to which the image's shorter side is resized, before a centre crop
            to `size`. If it is None, images are stretched to `size` without a crop.
        interpolation: The name of a Pillow resampling filter, such as `bilinear` or `bicubic`.
        crop_mode: How the image is resized before the centre crop. Take `shorter_side=256` as an
            example. `center` resizes the image so that its shorter side is 256. `center_floor` does
            the same, but rounds the crop's offset down, as the transformers library does. timm's
            `squash` stretches the image to 256 x 256. timm's `border` fits the whole image inside
            256 x 256, and pads it with the mean colour.
        bgr: Whether the model takes its channels in BGR order. `mean` and `std` are then in that
            order too.
        white_level: The value of white in 16-bit grey files, such as 1023 from a 10-bit sensor.

    Examples:
        >>> protomask.Transform(224, (0.5, 0.5, 0.5), (0.5, 0.5, 0.5), shorter_side=256).shape
        (3, 224, 224)
    """

    size: Side
    mean: tuple[float, ...]
    std: tuple[float, ...]
    shorter_side: Side | None = None
    interpolation: str = "bilinear"
    crop_mode: str = "center"
    bgr: bool = False
    white_level: int | None = None

    def __post_init__(self) -> None:
        for name in ("mean", "std"):
            object.__setattr__(self, name, _by_channel(name, getattr(self, name)))
        if len(self.mean) != len(self.std):
            raise InputError(
                "The transform's mean and std must both have three numbers, or both have one."
            )
        check_counts(1, white_level=self.white_level)
        if min(self.std) <= 0:
            raise InputError(f"The transform's std must be positive, not {self.std}.")
        size = _pair(self.size)
        box = size if self.shorter_side is None else _pair(self.shorter_side)
        if not (size and box and min(size) <= min(box)):
            raise InputError(
                f"A transform needs whole numbers 0 < size <= shorter_side <= {limits.INPUT_SIDE}, "
                f"not size {self.size!r} and shorter_side {self.shorter_side!r}."
            )
        object.__setattr__(self, "size", size[0] if size[0] == size[1] else size)
        if self.shorter_side is not None:
            object.__setattr__(self, "shorter_side", box[0] if box[0] == box[1] else box)
        for name, choices in (("interpolation", _FILTERS), ("crop_mode", CROP_MODES)):
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The (channels, height, width) of one image after the transform."""
        height, width = _height_and_width(self.size)
        return len(self.mean), height, width

    def keeps(self, height: int, width: int) -> bool:
        """Return whether an image of this height and width needs no resizing and no cropping."""
        return (height, width) == self.shape[1:] == self._resized(height, width)

    def resize(self, image: Image.Image) -> Tensor:
        """Resize and crop an RGB image, and return it as a uint8 tensor of C x H x W."""
        pixels = np.atleast_3d(np.array(self.resize_image(image)))
        return torch.from_numpy(pixels).permute(2, 0, 1)

    def resize_image(self, image: Image.Image) -> Image.Image:
        """Resize and crop an RGB image, and return it as a PIL image."""
        channels, crop_height, crop_width = self.shape
        image = image.convert("L") if channels == 1 else image
        resample = _FILTERS[self.interpolation]
        height, width = self._resized(image.height, image.width)
        top, left = self._corner(height - crop_height), self._corner(width - crop_width)
        if max(height, width) > 32 * max(crop_height, crop_width) and min(top, left) >= 0:
            # Resizing a thin strip before the crop could take gigabytes, so only the cropped region
            # is resized.
            x, y = image.width / width, image.height / height
            right, bottom = (left + crop_width) * x, (top + crop_height) * y
            box = (left * x, top * y, min(right, image.width), min(bottom, image.height))
            return image.resize((crop_width, crop_height), resample, box)
        if image.size != (width, height):
            image = image.resize((width, height), resample)
        if image.size == (crop_width, crop_height):
            return image
        canvas = Image.new(image.mode, (crop_width, crop_height), self.fill)
        canvas.paste(image, (-left, -top))
        return canvas

    @property
    def fill(self) -> tuple[int, ...]:
        """The colour with which an image is padded if it is smaller than the crop."""
        return tuple(round(255 * mean) if self.crop_mode == "border" else 0 for mean in self.mean)

    def _resized(self, height: int, width: int) -> tuple[int, int]:
        """Return the height and width to which an image is resized before the centre crop."""
        if self.shorter_side is None or self.crop_mode == "squash":
            return _height_and_width(self.shorter_side or self.size)
        if isinstance(self.shorter_side, int) and self.crop_mode != "border":
            shorter = min(height, width)
            return self.shorter_side * height // shorter, self.shorter_side * width // shorter
        rows, columns = _height_and_width(self.shorter_side)
        ratios = height / rows, width / columns
        ratio = max(ratios) if self.crop_mode == "border" else min(ratios)
        return max(round(height / ratio), 1), max(round(width / ratio), 1)

    def _corner(self, spare: int) -> int:
        """Return the offset at which a centre crop starts along one axis.

        `spare` is the image's length minus the crop's length on that axis.
        """
        if spare < 0:
            return -(-spare // 2)
        return spare // 2 if self.crop_mode == "center_floor" else round(spare / 2)

    def normalize(self, images: Tensor) -> Tensor:
        """Normalise a uint8 batch of N x C x H x W. A float batch is returned unchanged."""
        if images.is_floating_point():
            return images
        mean, std = constants = self.constants(images.device)
        if images.is_cpu and images.stride(-1) > 1 and not is_exporting():
            # The batch is channels-last in memory. Repeating the constants along a whole row is
            # faster, because the innermost loop then covers more than three values.
            row = constants.permute(0, 2, 3, 1).repeat(1, 1, images.shape[-1], 1)
            mean, std = row.permute(0, 3, 1, 2)
        images = images.flip(-3) if self.bgr else images
        return images.float().div_(255).sub_(mean).div_(std)

    def pixels(self, images: Tensor) -> Tensor:
        """Undo the normalisation of a batch, and return floats on the scale of 0 to 255."""
        mean, std = self.constants(images.device)
        pixels = 255 * (images.float() * std + mean)
        return pixels.flip(-3) if self.bgr else pixels

    def constants(self, device: torch.device) -> Tensor:
        """Return the mean and the std, stacked in a tensor of 2 x C x 1 x 1 on `device`."""
        make = _constants.__wrapped__ if is_exporting() else _constants
        return make(self, device)

    def __str__(self) -> str:
        size = "{1} x {2}".format(*self.shape)
        shape = f"resize to {size}, grey" if len(self.mean) == 1 else f"resize to {size}"
        if self.shorter_side:
            first = {"squash": "stretch to", "border": "pad to"}.get(self.crop_mode, "shorter side")
            shape = f"{first} {self.shorter_side}, centre crop {self.size}"
        order = ", BGR" if self.bgr else ""
        return f"{shape} ({self.interpolation}){order}, mean {self.mean}, std {self.std}"


def _by_channel(name: str, given: Any) -> tuple[float, ...]:
    values = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
    values = [values] if isinstance(values, int | float) else values
    if not (
        isinstance(values, list | tuple)
        and len(values) in (1, 3)
        and all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values)
    ):
        raise InputError(f"The transform's {name} must be three numbers, or one, not {given!r}.")
    return tuple(map(float, values))


def _height_and_width(side: Side) -> tuple[int, int]:
    return (side, side) if isinstance(side, int) else side


def _pair(side: Any) -> tuple[int, int] | None:
    """Return a size as (height, width), or None if it is not a valid image size."""
    pair = tuple(side) if isinstance(side, list | tuple) else (side, side)
    valid = len(pair) == 2 and all(type(n) is int and 0 < n <= limits.INPUT_SIDE for n in pair)
    return (pair[0], pair[1]) if valid else None


@lru_cache(maxsize=32)
def _constants(transform: Transform, device: torch.device) -> Tensor:
    """Return the transform's mean and std as a tensor on `device`.

    The result is cached, because copying it to a GPU for every batch would make the CPU wait.
    """
    with torch.inference_mode(False):
        return torch.tensor([transform.mean, transform.std], device=device)[:, :, None, None]


CIFAR = Transform(32, (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010))
IMAGENET = Transform(224, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225), shorter_side=256)
#: The normalisation that the original WideResNet code, and most later work, uses for CIFAR.
WIDE_RESNET = Transform(32, (0.4914, 0.4824, 0.4467), (0.2471, 0.2435, 0.2616))
OPENOOD = {
    10: Transform(32, CIFAR.mean, (0.2470, 0.2435, 0.2616), shorter_side=32),
    100: Transform(32, (0.5071, 0.4867, 0.4408), (0.2675, 0.2565, 0.2761), shorter_side=32),
}
