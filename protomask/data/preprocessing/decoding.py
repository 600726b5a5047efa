"""Decoding image files into uint8 batches. All of protomask reads images through this module.

Each image is rotated by its EXIF orientation, converted to 8-bit RGB, and resized and cropped once.
"""

import io
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from PIL import ExifTags, Image, UnidentifiedImageError
from PIL.TiffImagePlugin import TiffImageFile
from torch import Tensor

from protomask import limits
from protomask.data.preprocessing import tiff
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError, explained, option, reason

# fmt: off
SUFFIXES = frozenset({
    ".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".ppm",
    ".pgm", ".pbm", ".avif", ".heic", ".heif",
})
#: The suffixes of unsupported image formats. The user is told how many such files were skipped.
UNREAD_SUFFIXES = frozenset({
    ".jxl", ".jp2", ".j2k", ".psd", ".svg", ".eps", ".tga", ".ico", ".pcx", ".exr", ".hdr", ".dcm",
    ".dng", ".raw", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2",
})
# fmt: on
_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
# Pillow knows more formats, but some of them (EPS) hand the file to another program.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
#: With this buffer size, most files need only one read. That is faster, because each read releases
#: the GIL to another thread.
_BUFFER = 2**19
UNKNOWN_RANGE = "protomask: unknown range"
FULL_RANGE = "protomask: uses the range of 16 bits"
_MORE_BANDS = "its fourth band looks like a measurement, such as infrared; save it as RGB"
# jpeglib's choice of libjpeg version is global to the process, so it needs a lock.
_LIBJPEG = threading.Lock()


def is_image_name(name: str | Path) -> bool:
    return os.path.splitext(name)[1].lower() in SUFFIXES


class TooManyPixelsError(InputError):
    """An image was not decoded, because its header shows more pixels than the caller allows."""


def read_image(
    path: Path | bytes,
    jpeg_decoder: str = "pillow",
    white_level: int | None = None,
    max_pixels: int = limits.IMAGE_PIXELS,
) -> Image.Image:
    """Decode an image file, given as a path or as bytes, to 8-bit RGB with EXIF rotation applied.

    `jpeg_decoder="libjpeg9"` selects the JPEG library that reproduces published CIFAR results.
    `white_level` is the value that means white in a greyscale image of more than 8 bits.

    An `InputError` is raised if the file is unreadable or has more than `max_pixels` pixels.
    """
    name = path if isinstance(path, Path) else "that is given as bytes"
    try:
        with (
            # Pillow gets an open file, because it scrambles a rotated TIFF if given a file name.
            _opened(path) as file,
            _open_image(file) as image,
        ):
            if image.width * image.height > max_pixels:
                raise Image.DecompressionBombError
            _refuse_more(image)
            if isinstance(image, TiffImageFile):
                return to_rgb(tiff.load_tiff(image), white_level)
            image.load()
            if jpeg_decoder == "libjpeg9" and image.format == "JPEG" and image.mode != "CMYK":
                image.frombytes(_libjpeg9(path))
            return to_rgb(image, white_level)
    except Image.DecompressionBombError:
        cause = f"it has more than the limit of {max_pixels:,} pixels"
        raise TooManyPixelsError(f"Cannot read the image {name}: {cause}.") from None
    except UnidentifiedImageError:
        cause = f"it is none of {', '.join(_FORMATS)}"
        with _opened(path) as file:
            if file.read(4) in tiff.SIGNATURES:
                cause = (
                    "it is a damaged TIFF, or it has more bands than RGB or an unsupported layout; "
                    "save it as grey or RGB of 8 or 16 bits"
                )
    # The requested JPEG decoder is not installed. That is not a problem with this file.
    except ImportError:
        raise
    except Exception as error:  # Pillow's decoders raise nearly every built-in type.
        cause = getattr(error, "strerror", None) or reason(error)
    raise InputError(f"Cannot read the image {name}: {cause}.")


def declared_pixels(content: bytes) -> int | None:
    """Return an image file's pixel count from its header, or None if the header is unreadable."""
    try:
        with _open_image(io.BytesIO(content)) as image:
            return image.width * image.height
    except Exception:  # `read_image` fails in the same way, and reports the cause.
        return None


def _opened(path: Path | bytes) -> BinaryIO:
    return path.open("rb", _BUFFER) if isinstance(path, Path) else io.BytesIO(path)


def _open_image(file: BinaryIO) -> Image.Image:
    """Read an image's header, and leave its pixels to be decoded later."""
    start = file.read(32)
    if start.startswith(tiff.SIGNATURES):
        return tiff.open_tiff(file)
    return Image.open(file, formats=_formats(start))


def to_rgb(image: Image.Image, white_level: int | None = None) -> Image.Image:
    """Convert an image to upright, opaque, 8-bit RGB.

    The EXIF rotation is applied, and transparent areas get a plain background. Greyscale of more
    than 8 bits is scaled so that the value `white_level` becomes 255. The default is the format's
    maximum, such as 65535.

    If no `white_level` is given and a 16-bit image is very dark, its scale can only be guessed. The
    result then has `info[UNKNOWN_RANGE]` set, and may be displayed but not passed to a model.
    """
    full = white_level or tiff.full_scale(image)
    is_inverted = tiff.zero_is_white(image)
    image, is_dark = _upright(image), False
    is_16_bit = image.mode[0] in "IF" and full == 65535
    if image.mode[0] in "IF":
        values = np.asarray(image)
        if not (values.min() >= 0 and values.max() <= full):
            raise ValueError(f"its grey values lie outside [0, {full}], so their scale is unknown")
        # An image whose values all fit in 14 bits may be dark, or may come from a sensor with fewer
        # bits. As a guess, its largest value is taken to be white.
        if is_dark := full == 65535 and not white_level and 0 < values.max() < 2**14:
            full = values.max()
        if is_inverted:
            values = np.float32(full) - values
        image = Image.fromarray(np.rint(values * np.float32(255 / full)).astype(np.uint8))
    if image.has_transparency_data:
        image = _opaque(image if image.mode == "RGBA" else image.convert("RGBA"))
    image = image if image.mode == "RGB" else image.convert("RGB")
    if is_dark:
        image.info[UNKNOWN_RANGE] = True
    elif is_16_bit:
        image.info[FULL_RANGE] = True
    return image


def _opaque(image: Image.Image) -> Image.Image:
    """Remove an RGBA image's transparency by compositing it onto a plain background.

    The background is normally white. Black is used for an image such as a white logo, which would
    be invisible on white.

    If most pixels are semi-transparent, the fourth channel is probably a measurement such as
    infrared rather than transparency. A `ValueError` is raised in that case.
    """
    alpha = image.getchannel("A")
    if sum(alpha.histogram()[8:248]) > image.width * image.height / 2:
        raise ValueError(_MORE_BANDS)
    shown = image.convert("L").histogram(alpha)
    is_white = sum(shown[:224]) < sum(shown) / 100 and alpha.getextrema()[0] == 0
    return Image.alpha_composite(
        Image.new("RGBA", image.size, "black" if is_white else "white"), image
    )


def _refuse_more(image: Image.Image) -> None:
    """Raise a `ValueError` if an image file has several pages or frames, or an extra channel.

    An alpha channel is allowed. So is a second page of a different size, which is taken to be an
    embedded preview.
    """
    if 0 in getattr(image, "tag_v2", {}).get(ExifTags.Base.ExtraSamples, ()):
        raise ValueError(_MORE_BANDS)
    if image.format not in ("MPO", "HEIF") and getattr(image, "is_animated", False):
        size = image.size
        image.seek(1)
        if image.size == size:
            raise ValueError("it has several pages or frames; save each as a file")
        image.seek(0)


def _upright(image: Image.Image) -> Image.Image:
    """Rotate or flip an image according to its EXIF orientation tag.

    This replaces Pillow's `exif_transpose`, which also rewrites the other EXIF tags and fails if
    any of them is malformed.
    """
    # Pillow rotates a TIFF by itself while loading it.
    image.load()
    try:
        turn = _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    # The EXIF data is too damaged to give an orientation.
    except Exception:
        turn = None
    return image if turn is None else image.transpose(turn)


def _formats(start: bytes) -> tuple[str, ...]:
    """Return the formats that Pillow may try on a file with these first bytes."""
    if start[4:8] != b"ftyp" or start[8:12] not in _HEIF_BRANDS or b"avif" in start:
        return _FORMATS
    if "HEIF" not in Image.OPEN:
        try:
            import pi_heif
        except ImportError:
            advice = "in the checkout, run: pip install '.[heic]'"
            raise ValueError(f"it is HEIC, which needs the `heic` extra; {advice}") from None
        pi_heif.register_heif_opener()
    return ("HEIF",)


def _libjpeg9(path: Path | bytes) -> bytes:
    import jpeglib

    with _LIBJPEG, jpeglib.version("9d"):
        return jpeglib.read_spatial(str(path)).spatial.tobytes()


#: A file, its bytes, a decoded image, or its uint8 H x W x C pixels.
ImageSource = str | os.PathLike | bytes | Image.Image | np.ndarray
#: Images with more pixels than this are decoded in threads. Pillow releases the GIL while it
#: decodes, but for smaller images the threads cost more than they save.
_THREADED_PIXELS = 128 * 128


def decoded(
    source: ImageSource,
    jpeg_decoder: str = "pillow",
    white_level: int | None = None,
    max_pixels: int = limits.IMAGE_PIXELS,
) -> Image.Image:
    """Convert an image source to an 8-bit RGB PIL image, with its EXIF rotation applied.

    `source` may be a path, a file's bytes, a PIL image or an array. The size limit `max_pixels`
    applies only to paths and bytes.
    """
    if isinstance(source, str | os.PathLike):
        return read_image(Path(source).expanduser(), jpeg_decoder, white_level, max_pixels)
    if isinstance(source, bytes):
        return read_image(source, white_level=white_level, max_pixels=max_pixels)
    with explained("Cannot read an image", ValueError):
        image = Image.fromarray(source) if isinstance(source, np.ndarray) else source
        if isinstance(image, TiffImageFile):
            image = tiff.load_tiff(image)
        return to_rgb(image, white_level)


def load_batch(
    images: Sequence[ImageSource] | np.ndarray,
    transform: Transform,
    jpeg_decoder: str = "pillow",
    on_unreadable: Callable[[int, InputError], None] | None = None,
    on_size: Callable[[int, tuple[int, int]], None] | None = None,
    max_pixels: int = limits.IMAGE_PIXELS,
) -> Tensor:
    """Decode and resize images into one uint8 batch with shape N x C x H x W.

    By default, an unreadable image raises an `InputError`. If the callback `on_unreadable` is
    given, `on_unreadable(index, error)` is called instead, and that image is black in the batch.

    If `on_size` is given, `on_size(index, (width, height))` is called for each readable image, to
    report its size before resizing.
    """
    channels, height, width = transform.shape
    batch = np.zeros((len(images), height, width, channels), np.uint8)

    def fill(row: int) -> int:
        """Decode and resize `images[row]`, store it in `batch[row]`, and return its cost in pixels.

        The cost is the pixel count before or after resizing, whichever is larger, or 0 for an
        unreadable image. It is used to decide whether decoding in threads is worthwhile.
        """
        try:
            image = decoded(images[row], jpeg_decoder, transform.white_level, max_pixels)
            if UNKNOWN_RANGE in image.info:
                name = given if isinstance(given := images[row], str | Path) else "An image"
                raise InputError(
                    f"{name} uses at most 14 of its 16 bits, so its scale is unknown. Give the "
                    "sensor's maximum (1023, 4095 or 65535) when you train, evaluate or make a "
                    f"guard, as in {option('transform.white_level', 1023)}."
                )
        except InputError as error:
            if on_unreadable is None:
                raise
            on_unreadable(row, error)
            return 0
        if on_size:
            on_size(row, image.size)
        batch[row] = np.atleast_3d(np.asarray(transform.resize_image(image)))
        return max(image.width * image.height, height * width)

    is_large = len(images) > 0 and fill(0) > _THREADED_PIXELS
    if is_large and len(images) > 1 and jpeg_decoder == "pillow":
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(fill, range(1, len(images))))
    else:
        for row in range(1, len(images)):
            fill(row)
    return torch.from_numpy(batch).permute(0, 3, 1, 2)
