"""Augment training images reproducibly with a torchvision transform.

torchvision uses the process's global random generator, as dropout does. A transform therefore runs
only between two training steps, in the thread that reads the batches, and the generator's state is
restored afterwards. In a prefetch thread, it would race with the current training step.
"""

import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image
from torch import Tensor, nn
from torchvision import transforms as v1
from torchvision.transforms import v2

from protomask.data.preprocessing.augment import CROP_FLIP
from protomask.errors import InputError, explained, option, unknown

#: The name of an augmentation, or a torchvision transform.
Augment = str | Callable[..., Any]

_POLICIES = {"randaugment": v2.RandAugment, "trivial_augment": v2.TrivialAugmentWide}
_MAKE_TENSORS = (v1.ToTensor, v1.PILToTensor, v2.ToTensor, v2.PILToTensor, v2.ToImage)
#: These steps fail on a PIL image, or pass it on unchanged.
_NEED_TENSORS = (
    v1.ConvertImageDtype,
    v1.RandomErasing,
    v1.ToPILImage,
    v2.ConvertImageDtype,
    v2.GaussianNoise,
    v2.RandomErasing,
    v2.ToDtype,
    v2.ToPILImage,
)
#: How far rounding may take a float pixel outside the range from 0 to 1.
_ROUNDING = 1e-3


def check_augment(augment: Augment) -> None:
    """Check that `augment` is the name of a built-in augmentation, or a callable transform.

    A transform that contains `Normalize` raises an error. The loader normalises the images after
    augmenting them, so they would be normalised twice.
    """
    if isinstance(augment, str):
        if augment != CROP_FLIP and augment not in _POLICIES:
            raise unknown("augmentation", augment, [CROP_FLIP, *_POLICIES])
    elif not callable(augment) or isinstance(augment, type):
        raise InputError(
            f"{option('augment')} takes a name such as 'randaugment', or one transform such as "
            f"Compose([...]), not {augment!r}."
        )
    elif any(isinstance(step, v1.Normalize | v2.Normalize) for step in _steps(augment)):
        raise InputError(
            f"Remove the Normalize step from {option('augment')}. The images are normalised "
            f"afterwards, with the mean and std of {option('transform')}."
        )


class Augmenter:
    """Applies RandAugment, TrivialAugment or a user's transform to each image, on the CPU."""

    def __init__(self, augment: Augment) -> None:
        self._transform = _POLICIES[augment]() if isinstance(augment, str) else augment
        self._takes_tensors = _takes_tensors(self._transform)

    def __call__(self, images: Tensor, seeds: Tensor) -> Tensor:
        """Augment a uint8 batch (N, C, H, W), and return it as floats from 0 to 1.

        `seeds` holds one random seed per image.
        """
        results = []
        with isolate_rng(include_cuda=False):
            for image, seed in zip(images, seeds.tolist(), strict=True):
                torch.default_generator.manual_seed(seed)
                # A user's own transform may also use Python's or NumPy's random generator.
                random.seed(seed)
                np.random.seed(seed)
                results.append(self._augmented(image))
        return torch.stack(results)

    def _augmented(self, image: Tensor) -> Tensor:
        given = image.clone() if self._takes_tensors else v2.functional.to_pil_image(image)
        kind = "a uint8 tensor" if self._takes_tensors else "a PIL image"
        with explained(f"{option('augment')} fails on {kind}", Exception):
            result = self._transform(given)
        return _as_floats(result, image.shape)


def _steps(transform: Any) -> Iterator[Any]:
    """Yield a transform, and then all the transforms within it, in their order."""
    yield transform
    children = transform.children() if isinstance(transform, nn.Module) else ()
    for step in getattr(transform, "transforms", children):
        yield from _steps(step)


def _takes_tensors(transform: Any) -> bool:
    """Return whether a torchvision transform must be given a tensor rather than a PIL image.

    For example, the result is True for `RandomErasing()`, which needs a tensor. It is False for
    `Compose([ToTensor(), RandomErasing()])`, whose first step takes a PIL image.
    """
    for step in _steps(transform):
        if isinstance(step, _MAKE_TENSORS):
            return False
        if isinstance(step, _NEED_TENSORS):
            return True
    return False


def _as_floats(result: Any, shape: torch.Size) -> Tensor:
    """Convert the output of an augmentation to a float tensor with values from 0 to 1.

    Raise an error if the output is not an image with the expected `shape`, which is (C, H, W).
    """
    if isinstance(result, Image.Image) and result.mode in ("L", "RGB"):
        result = v2.functional.pil_to_tensor(result)
    if not isinstance(result, Tensor):
        found = f"mode {result.mode}" if isinstance(result, Image.Image) else type(result).__name__
        raise InputError(
            f"{option('augment')} must return one RGB or grey PIL image, or a tensor, not {found}."
        )
    if result.shape != shape:
        raise InputError(
            f"{option('augment')} must keep an image's shape, {tuple(shape)}, but it returns "
            f"{tuple(result.shape)}. Set the model's input size with {option('transform')}."
        )
    pixels = result.as_subclass(Tensor)
    if pixels.dtype == torch.uint8:
        return pixels.float().div_(255)
    low, high = pixels.min().item(), pixels.max().item()
    if not (pixels.is_floating_point() and low >= -_ROUNDING and high <= 1 + _ROUNDING):
        raise InputError(
            f"{option('augment')} must return uint8 pixels or floats from 0 to 1, but it returns "
            f"{pixels.dtype} from {low:.3g} to {high:.3g}. Leave out any step that normalises, "
            "and clamp the result of a step that overshoots."
        )
    return pixels.float()
