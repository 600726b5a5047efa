"""Read the kinds of TIFF that Pillow gets wrong, so that they look as they do in a viewer."""

import io
import struct
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image, ImageChops
from PIL.TiffImagePlugin import (
    BITSPERSAMPLE,
    COLORMAP,
    PHOTOMETRIC_INTERPRETATION,
    PLANAR_CONFIGURATION,
    SAMPLEFORMAT,
    SAMPLESPERPIXEL,
    TiffImageFile,
)

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _BLACK_IS_ZERO = 0, 1
_INTERLEAVED, _PLANAR = 1, 2
_SIGNED = 2
#: The key in `Image.info` that records that zero means white, after `open_tiff` has rewritten the
#: photometric tag.
_ZERO_IS_WHITE = "protomask: zero is white"
#: The `struct` codes of the TIFF field types SHORT and LONG.
_FIELD_CODES = {3: "H", 4: "I"}
#: libtiff decompresses to the machine's byte order, but Pillow unpacks these as big-endian.
_NATIVE_RAW_MODES = {"F;32BF": "F;32NF", "I;16BS": "I;16NS", "I;32BS": "I;32NS"}


class _Field(NamedTuple):
    """A TIFF tag's integer value, with its byte offset in the file and its `struct` format."""

    value: int
    position: int
    format: str


def open_tiff(file: BinaryIO) -> Image.Image:
    """Open a TIFF with Pillow, without decoding its pixels yet.

    If the file has tags that Pillow mishandles, a corrected copy in memory is opened instead.
    """
    fields = _number_fields(file)
    tags = {tag: field.value for tag, field in fields.items()}
    changes = {}
    # Pillow cannot open most images that have more than 8 bits and store white as zero.
    if tags.get(PHOTOMETRIC_INTERPRETATION) == _WHITE_IS_ZERO and tags.get(BITSPERSAMPLE, 1) > 8:
        changes[PHOTOMETRIC_INTERPRETATION] = _BLACK_IS_ZERO
    # Pillow misreads single-channel images whose layout is tagged as planar.
    if tags.get(PLANAR_CONFIGURATION) == _PLANAR and tags.get(SAMPLESPERPIXEL, 1) == 1:
        changes[PLANAR_CONFIGURATION] = _INTERLEAVED

    file.seek(0)
    if changes:
        content = bytearray(file.read())
        for tag, value in changes.items():
            struct.pack_into(fields[tag].format, content, fields[tag].position, value)
        file = io.BytesIO(content)
    image = Image.open(file, formats=("TIFF",))
    if PHOTOMETRIC_INTERPRETATION in changes:
        image.info[_ZERO_IS_WHITE] = True
    return image


def load_tiff(image: TiffImageFile) -> Image.Image:
    """Decode a TIFF. Greyscale of more than 8 bits keeps its stored values and is not rescaled."""
    tags = image.tag_v2
    is_deep = max(tags.get(BITSPERSAMPLE, (1,))) > 8
    is_planar = tags.get(PLANAR_CONFIGURATION) == _PLANAR
    for position, tile in enumerate(image.tile):
        assert isinstance(tile.args, tuple)
        raw_mode, *others = tile.args
        if tile.codec_name == "libtiff" and raw_mode in _NATIVE_RAW_MODES:
            image.tile[position] = tile._replace(args=(_NATIVE_RAW_MODES[raw_mode], *others))
        if tile.codec_name == "raw" and is_planar and is_deep:
            if raw_mode not in ("R", "G", "B", "A"):
                raise ValueError("its 16-bit bands lie in separate planes; save them interleaved")
            byte_order = "L" if tags.prefix == b"II" else "B"
            image.tile[position] = tile._replace(args=(f"{raw_mode};16{byte_order}", *others))
    image.load()

    is_signed = _SIGNED in tags.get(SAMPLEFORMAT, ())
    if image.mode == "L" and is_signed and np.asarray(image).max() > 127:
        raise ValueError("it has negative grey values, so their scale is unknown")
    if image.mode == "L" and PHOTOMETRIC_INTERPRETATION not in tags:
        # Pillow has assumed that zero is white. libtiff, which most viewers use, assumes black.
        return ImageChops.invert(image)
    if image.mode == "P" and max(tags[COLORMAP]) < 256:
        # Some programs store 8-bit colours in the 16-bit palette, and libtiff reads them so.
        colours = np.array(tags[COLORMAP], np.uint8).reshape(3, -1)
        image.putpalette(colours.T.tobytes())
    return image


def zero_is_white(image: Image.Image) -> bool:
    """Return whether a greyscale TIFF stores white as zero.

    Pillow inverts such images by itself if they have up to 8 bits. With more bits, the caller must
    invert them.
    """
    if not isinstance(image, TiffImageFile):
        return False
    stated = image.tag_v2.get(PHOTOMETRIC_INTERPRETATION)
    return stated == _WHITE_IS_ZERO or _ZERO_IS_WHITE in image.info


def full_scale(image: Image.Image) -> int:
    """Return the largest value that a greyscale image of more than 8 bits can hold.

    That is 1 for floats, 4095 for a 12-bit TIFF, and 65535 otherwise.
    """
    if image.mode == "F":
        return 1
    if isinstance(image, TiffImageFile) and image.tag_v2.get(BITSPERSAMPLE) == (12,):
        return 4095
    return 65535


def _number_fields(file: BinaryIO) -> dict[int, _Field]:
    """Read the tags of a TIFF's first page into a dict, keyed by tag number.

    Only tags whose value is a single integer are included.
    """
    file.seek(0)
    header = file.read(16)
    order = "<" if header.startswith(b"II") else ">"
    is_big_tiff = b"+" in header[:4]
    offset_code, count_code = ("Q", "Q") if is_big_tiff else ("I", "H")
    offset_size = struct.calcsize(order + offset_code)
    count_format = struct.Struct(order + count_code)
    entry_format = struct.Struct(f"{order}HH{offset_code}{offset_size}s")

    fields = {}
    try:
        (directory,) = struct.unpack_from(order + offset_code, header, offset_size)
        file.seek(directory)
        (count,) = count_format.unpack(file.read(count_format.size))
        for _ in range(count):
            tag, kind, length, stored = entry_format.unpack(file.read(entry_format.size))
            if length == 1 and kind in _FIELD_CODES:
                value_format = order + _FIELD_CODES[kind]
                (value,) = struct.unpack_from(value_format, stored)
                fields[tag] = _Field(value, file.tell() - offset_size, value_format)
    except struct.error:
        raise ValueError("it is a damaged TIFF, whose tags are cut off") from None
    return fields
