"""Decoding: any ordinary picture file becomes upright 8-bit RGB."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from protomask import limits
from protomask.errors import InputError, reason

SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in "jpg jpeg jpe jfif png webp bmp tif tiff gif ppm pgm pbm avif".split()  # noqa: SIM905
)
# Pillow knows more formats, but some of them (EPS) hand the file to another program.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")


def read_image(path: Path, jpeg_decoder: str = "pillow") -> Image.Image:
    """Decode a file. `libjpeg9` gives the pixels behind published CIFAR benchmark figures."""
    too_large = f"it has more than the limit of {limits.IMAGE_PIXELS:,} pixels"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow's own size warning, and notes on bad EXIF
            # Given a name, Pillow maps the file, and then scrambles a rotated TIFF.
            with path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
                if image.width * image.height > limits.IMAGE_PIXELS:
                    raise ValueError(too_large)
                image.load()
                if jpeg_decoder == "libjpeg9" and image.format == "JPEG" and image.mode != "CMYK":
                    image.frombytes(_libjpeg9(path))
                return to_rgb(image)
    except Image.DecompressionBombError:
        cause = too_large
    except UnidentifiedImageError:
        cause = f"it is none of {', '.join(_FORMATS)}"
    except ImportError:
        raise
    except Exception as error:  # Pillow's decoders raise nearly every built-in type.
        cause = getattr(error, "strerror", None) or reason(error)
    raise InputError(f"Cannot read the image {path}: {cause}.")


def to_rgb(image: Image.Image) -> Image.Image:
    """Apply the EXIF rotation, scale deep grey to 8 bits, and put transparency on white."""
    image = ImageOps.exif_transpose(image)
    if image.mode[0] in "IF":
        values, full = np.asarray(image), 1 if image.mode == "F" else 65535
        if not (values.min() >= 0 and values.max() <= full):
            raise InputError(f"its grey values lie outside [0, {full}], so their scale is unknown")
        image = Image.fromarray(np.rint(values * np.float32(255 / full)).astype(np.uint8))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _libjpeg9(path: Path) -> bytes:
    import jpeglib

    with jpeglib.version("9d"):
        return jpeglib.read_spatial(str(path)).spatial.tobytes()
