"""The one way from pictures to a uint8 batch: decode, then resize and crop, once."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from protomask.data.preprocessing.images import UNKNOWN_RANGE, read_image, to_rgb
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError, explained, option

#: A file, its bytes, a decoded picture, or its uint8 H x W x C pixels.
Picture = str | os.PathLike | bytes | Image.Image | np.ndarray
#: Pillow releases the interpreter while it works, which pays only for larger pictures.
_THREADED_PIXELS = 128 * 128


def decoded(
    picture: Picture, jpeg_decoder: str = "pillow", white_level: int | None = None
) -> Image.Image:
    if isinstance(picture, str | os.PathLike):
        return read_image(Path(picture).expanduser(), jpeg_decoder, white_level)
    if isinstance(picture, bytes):
        return read_image(picture, white_level=white_level)
    with explained("Cannot read an image", ValueError):
        image = Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture
        return to_rgb(image, white_level)


def load_batch(
    pictures: Sequence[Picture] | np.ndarray,
    transform: Transform,
    jpeg_decoder: str = "pillow",
    on_unreadable: Callable[[int, InputError], None] | None = None,
) -> Tensor:
    """N x C x H x W. With `on_unreadable`, a file that cannot be decoded gives a black picture."""
    channels, height, width = transform.shape
    batch = np.zeros((len(pictures), height, width, channels), np.uint8)

    def fill(row: int) -> int:
        """Gives the most pixels that it handled."""
        try:
            picture = decoded(pictures[row], jpeg_decoder, transform.white_level)
            if UNKNOWN_RANGE in picture.info:
                name = given if isinstance(given := pictures[row], str | Path) else "An image"
                raise InputError(
                    f"{name} uses at most 14 of its 16 bits, so its white is unknown. Give the "
                    f"sensor's range, as in {option('transform.white_level', 1023)}, 4095 or 65535."
                )
        except InputError as error:
            if on_unreadable is None:
                raise
            on_unreadable(row, error)
            return 0
        batch[row] = np.atleast_3d(np.asarray(transform.resize_picture(picture)))
        return max(picture.width * picture.height, height * width)

    is_large = len(pictures) > 0 and fill(0) > _THREADED_PIXELS
    if is_large and len(pictures) > 1 and jpeg_decoder == "pillow":
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(fill, range(1, len(pictures))))
    else:
        for row in range(1, len(pictures)):
            fill(row)
    return torch.from_numpy(batch).permute(0, 3, 1, 2)
