"""The preprocessing that belongs to a set of weights, and travels with them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from protomask import limits
from protomask.errors import InputError, unknown

_FILTERS = {member.name.lower(): member for member in Image.Resampling}


@dataclass(frozen=True)
class Transform:
    """Resize to `size` x `size`, then normalise.

    With `shorter_side`, the image keeps its aspect: that side is resized and the centre is
    cropped. Without it, the image is stretched. `mean` and `std` are in [0, 1] pixel units.
    """

    size: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    shorter_side: int | None = None
    interpolation: str = "bilinear"

    def __post_init__(self) -> None:
        for name in ("mean", "std"):
            values = getattr(self, name)
            if not (
                isinstance(values, list | tuple)
                and len(values) == 3
                and all(isinstance(v, int | float) and math.isfinite(v) for v in values)
            ):
                raise InputError(f"The transform's {name} must be three numbers, not {values!r}.")
            object.__setattr__(self, name, tuple(float(value) for value in values))
        if min(self.std) <= 0:
            raise InputError(f"The transform's std must be positive, not {self.std}.")
        side = self.size if self.shorter_side is None else self.shorter_side
        if not (
            type(self.size) is type(side) is int and 0 < self.size <= side <= limits.INPUT_SIDE
        ):
            raise InputError(
                f"A transform needs whole numbers 0 < size <= shorter_side <= {limits.INPUT_SIDE}, "
                f"not size {self.size!r} and shorter_side {self.shorter_side!r}."
            )
        object.__setattr__(self, "interpolation", str(self.interpolation).strip().lower())
        if self.interpolation not in _FILTERS:
            raise unknown("interpolation", self.interpolation, _FILTERS)

    def keeps(self, height: int, width: int) -> bool:
        """Whether `resize` leaves an image of that shape as it is."""
        return height == width == self.size and self.shorter_side in (None, self.size)

    def resize(self, image: Image.Image) -> Tensor:
        """One RGB picture as a uint8 tensor, 3 x size x size."""
        resample, size = _FILTERS[self.interpolation], self.size
        if self.shorter_side is None:
            image = image.resize((size, size), resample)
        else:
            width, height = (self.shorter_side * side // min(image.size) for side in image.size)
            left, top = round((width - size) / 2), round((height - size) / 2)
            crop = (left, top, left + size, top + size)
            if max(width, height) <= 32 * self.shorter_side:
                image = image.resize((width, height), resample).crop(crop)
            else:  # A thin strip would be enlarged to gigabytes before the crop.
                x, y = image.width / width, image.height / height
                box = (left * x, top * y, min(crop[2] * x, image.width), crop[3] * y)
                image = image.resize((size, size), resample, (*box[:3], min(box[3], image.height)))
        return torch.from_numpy(np.array(image)).permute(2, 0, 1)

    def normalize(self, images: Tensor) -> Tensor:
        """A uint8 batch, N x 3 x H x W, as the model's input. A float batch is that already."""
        if images.is_floating_point():
            return images
        mean, std = self.constants(images.device)
        return (images.float() / 255 - mean) / std

    def constants(self, device: torch.device) -> Tensor:
        """The mean and the std, each 3 x 1 x 1."""
        make = _constants.__wrapped__ if torch.compiler.is_exporting() else _constants
        return make(self, device)

    def __str__(self) -> str:
        shape = f"resize to {self.size} x {self.size}"
        if self.shorter_side:
            shape = f"shorter side {self.shorter_side}, centre crop {self.size}"
        return f"{shape} ({self.interpolation}), mean {self.mean}, std {self.std}"


@lru_cache(maxsize=32)
def _constants(transform: Transform, device: torch.device) -> Tensor:
    """Kept per device, since a copy to a GPU for each batch would make the host wait."""
    with torch.inference_mode(False):
        return torch.tensor([transform.mean, transform.std], device=device)[:, :, None, None]


CIFAR = Transform(32, (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010))
IMAGENET = Transform(224, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225), shorter_side=256)
OPENOOD = {
    10: Transform(32, CIFAR.mean, (0.2470, 0.2435, 0.2616), shorter_side=32),
    100: Transform(32, (0.5071, 0.4867, 0.4408), (0.2675, 0.2565, 0.2761), shorter_side=32),
}
