"""Convert images in any supported Python form (paths, PIL images, arrays) to one batch."""

import io
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from protomask.data.preprocessing.decoding import load_batch
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError

SINGLE_IMAGE = (str, os.PathLike, bytes, Image.Image)


def required(transform: Transform | None) -> Transform:
    if transform is None:
        raise InputError(
            "Without a transform, images must be float tensors as the model takes them. "
            "Pass transform=protomask.Transform(...) for files, PIL images or uint8."
        )
    return transform


def as_batch(images: Any, transform: Transform | None) -> Tensor:
    """Convert one image or several (paths, PIL images, arrays or tensors) to a batch tensor.

    Float input is taken to be preprocessed already, and keeps its values. Any other input is
    decoded and resized with `transform`, to uint8 of shape N x C x H x W.
    """
    images = with_plain_items(images)
    if _is_single_image(images) and getattr(images, "ndim", 2) == 2:
        images = [images]
    if are_single_images(images):
        return load_batch(images, required(transform))
    if isinstance(images, np.ndarray) and images.dtype.kind in "uf":
        images = torch.tensor(images.copy())
    if not isinstance(images, Tensor) or not (
        images.is_floating_point() or images.dtype == torch.uint8
    ):
        kind = getattr(images, "dtype", type(images).__name__)
        raise InputError(
            f"Images must be a float or uint8 tensor, files or PIL images, not {kind}."
        )
    images = channels_first(images)
    if images.ndim == 3:
        images = images[None]
    return images if images.is_floating_point() else _resized(images, required(transform))


def with_plain_items(images: Any) -> Any:
    """Convert one image, or each image of a list, to a type that the image decoder accepts.

    Byte buffers become `bytes`, and H x W x 1 arrays become H x W. Other input is unchanged.
    """

    def plain(item: Any) -> Any:
        if isinstance(item, bytearray | memoryview):
            return bytes(item)
        if isinstance(item, io.BytesIO):
            return item.getvalue()
        is_pixels = isinstance(item, np.ndarray) and item.dtype in (np.uint8, np.uint16)
        if is_pixels and item.ndim == 3 and item.shape[2] == 1 and len(item) > 3:
            return item[:, :, 0]
        return item

    return list(map(plain, images)) if isinstance(images, list | tuple) else plain(images)


def channels_first(images: Any) -> Tensor:
    """Convert images to a tensor. If they are uint8 of H x W x C, transpose them to C x H x W."""
    images = images if isinstance(images, Tensor) else torch.tensor(images.copy())
    if images.dtype != torch.uint8 or images.ndim < 3 or images.shape[-3] in (1, 3):
        return images
    return images.movedim(-1, -3) if images.shape[-1] in (1, 3) else images


def are_single_images(items: Any) -> bool:
    return isinstance(items, Sequence) and all(map(_is_single_image, items))


def _is_single_image(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        if item.ndim == 2:
            return item.dtype in (np.uint8, np.uint16)
        return item.dtype == np.uint8 and item.ndim == 3 and item.shape[2] == 3 < len(item)
    return isinstance(item, SINGLE_IMAGE)


def _resized(images: Tensor, transform: Transform) -> Tensor:
    if images.ndim != 4 or images.shape[1] not in (1, 3):
        raise InputError(f"uint8 images must be N x 3 x H x W, not {tuple(images.shape)}.")
    channels = transform.shape[0]
    if transform.keeps(*images.shape[2:]) and images.shape[1] <= channels:
        return images.expand(-1, channels, -1, -1)
    return load_batch(images.expand(-1, 3, -1, -1).permute(0, 2, 3, 1).cpu().numpy(), transform)


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def check_input_shape(shape: Sequence[int], fitted_shape: Sequence[int], any_size: bool) -> None:
    """Check that the input images have the same shape as those that a detector was fitted on.

    A mismatch raises an `InputError`. Many networks would accept another image size, but their
    features would change, and in-distribution images would look like outliers.

    If `any_size` is true, only the number of channels must match.
    """
    compared = 1 if any_size else None
    if tuple(shape[:compared]) != tuple(fitted_shape[:compared]):
        raise InputError(
            f"The guard is given images of {shape_text(shape)}; it was fitted on "
            f"{shape_text(fitted_shape)}. Prepare them as you did for fitting."
        )


def refuse_raw(images: Tensor, transform: Transform | None, is_signed: bool = False) -> None:
    """Raise an `InputError` if a float batch seems to hold pixels that were not normalised.

    If a model expects normalised input, raw pixels in [0, 1] or [0, 255] make every image look OOD.

    The batch is judged against the mean and std of `transform`. Without a transform, it is checked
    only if `is_signed` is True, which says that the model's normal input includes negative values.
    """
    if not (images.is_floating_point() and images.numel() and 0 <= images.min() < images.max()):
        return
    is_raw = is_signed and (_are_whole(255 * images) or (_are_whole(images) and images.max() > 16))
    if transform and images.ndim == 4 and images.shape[1] == len(transform.mean):
        # For a bright image that was properly normalised, these are whole numbers.
        levels = transform.pixels(images)
        centres = max(mean / std for mean, std in zip(transform.mean, transform.std, strict=True))
        in_unit_range = centres > 0.2 and images.max() < 1.1 and not _are_whole(levels)
        is_raw = in_unit_range or levels.max() > 400
    if is_raw:
        raise InputError(
            "These float images have no negative value, so they are not normalised as the model "
            "takes them. Normalise them, or with a transform, pass uint8 images or files."
        )


def _are_whole(values: Tensor) -> bool:
    return bool((values - values.round()).abs().max() < 0.01)


def as_pixels(images: Tensor, transform: Transform | None) -> Tensor:
    """Convert a batch, normalised or not, to uint8 pixels of N x 3 x H x W for display."""
    if images.ndim != 4:  # The inputs are vectors, not images.
        images = images.reshape(len(images), 1, 1, -1)
    if images.dtype == torch.uint8:
        return images.expand(-1, 3, -1, -1)
    if transform:
        pixels = transform.pixels(images)
    else:  # The normalisation is unknown, so each image is stretched to the full range.
        pixels = images.float() - images.amin(dim=(1, 2, 3), keepdim=True)
        pixels = 255 * pixels / pixels.amax(dim=(1, 2, 3), keepdim=True).clamp(min=1e-12)
    channels = 3 if pixels.shape[1] > 2 else 1
    return pixels[:, :channels].clamp(0, 255).round().byte().expand(-1, 3, -1, -1)


def preview(pixels: Tensor) -> bytes:
    """Encode a uint8 image of 3 x H x W as a JPEG thumbnail of at most 112 pixels per side."""
    image = Image.fromarray(pixels.permute(1, 2, 0).cpu().numpy())
    image.thumbnail((112, 112))
    image.save(buffer := io.BytesIO(), "JPEG", quality=80)
    return buffer.getvalue()
