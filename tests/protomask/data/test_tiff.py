"""A TIFF gives the picture that a viewer shows, however its samples are stored."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from protomask import InputError
from protomask.data.preprocessing.decoding import decoded

GREY = np.arange(256, dtype=np.uint8).reshape(8, 32)
PICTURE = np.dstack([GREY] * 3)
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE = range(4)
BITS, PHOTOMETRIC, ORIENTATION, PLANAR, COLOUR_MAP = 258, 262, 274, 284, 320


def tiff(planes, photometric, order="<", compressed=False, more_tags=(), size=GREY.shape):
    """Write a TIFF 6.0 file with one strip for each plane. A tag whose value is None is omitted."""
    kind = planes[0].dtype
    strips = [plane.astype(kind.newbyteorder(order)).tobytes() for plane in planes]
    if compressed:
        strips = list(map(zlib.compress, strips))
    lengths = list(map(len, strips))
    tags = {
        256: [size[1]],
        257: [size[0]],
        BITS: [8 * kind.itemsize] * len(planes),
        259: [8 if compressed else 1],
        PHOTOMETRIC: None if photometric is None else [photometric],
        273: (8 + np.cumsum([0, *lengths[:-1]])).tolist(),
        277: [len(planes)],
        278: [size[0]],
        279: lengths,
        PLANAR: [2 if len(planes) > 1 else 1],
        339: [{"u": 1, "i": 2, "f": 3}[kind.kind]] * len(planes),
    } | dict(more_tags)

    data, entries = b"".join(strips), []
    for tag, values in sorted(tags.items()):
        if values is None:
            continue
        stored = struct.pack(f"{order}{len(values)}H", *values)
        if len(stored) > 4:
            position = 8 + len(data)
            data += stored
            stored = struct.pack(f"{order}I", position)
        entries.append(struct.pack(f"{order}HHI4s", tag, 3, len(values), stored))
    header = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(data))
    return header + data + struct.pack(f"{order}H", len(entries)) + b"".join(entries) + bytes(4)


def stored_as(kind, grey):
    full = 1 if kind == "float32" else np.iinfo(kind).max
    values = grey / 255 * full
    return (values if kind == "float32" else values.round()).astype(kind)


@pytest.mark.parametrize("kind", ["uint8", "uint16", "float32"])
@pytest.mark.parametrize("photometric", [WHITE_IS_ZERO, BLACK_IS_ZERO])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("planar", [1, 2])
def test_grey_is_shown_as_its_tags_say(kind, photometric, order, compressed, planar):
    samples = stored_as(kind, 255 - GREY if photometric == WHITE_IS_ZERO else GREY)
    content = tiff([samples], photometric, order, compressed, {PLANAR: [planar]})
    assert np.array_equal(decoded(content), PICTURE)


@pytest.mark.parametrize("kind", ["uint8", "uint16", "float32"])
def test_zero_is_black_if_no_tag_says_otherwise(kind):
    assert np.array_equal(decoded(tiff([stored_as(kind, GREY)], None)), PICTURE)


@pytest.mark.parametrize("kind", ["int16", "int32"])
@pytest.mark.parametrize("photometric", [WHITE_IS_ZERO, BLACK_IS_ZERO])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
def test_signed_grey_takes_the_given_white_level(kind, photometric, order, compressed):
    grey = 255 - GREY if photometric == WHITE_IS_ZERO else GREY
    content = tiff([grey.astype(kind) * 4], photometric, order, compressed)
    assert np.array_equal(decoded(content, white_level=1020), PICTURE)


@pytest.mark.parametrize("kind", ["int8", "int16"])
def test_negative_grey_is_refused(kind):
    samples = (GREY.astype(int) - 128).astype(kind)
    with pytest.raises(InputError, match="scale is unknown"):
        decoded(tiff([samples], BLACK_IS_ZERO))


def test_an_image_that_the_user_has_opened_or_that_is_turned_is_inverted_too():
    samples = stored_as("uint16", 255 - GREY)
    Path("a.tif").write_bytes(tiff([samples], WHITE_IS_ZERO))
    with Image.open("a.tif") as image:
        assert np.array_equal(decoded(image), PICTURE)
        assert np.array_equal(decoded(image), PICTURE)
    upside_down = tiff([samples[::-1, ::-1]], WHITE_IS_ZERO, more_tags={ORIENTATION: [3]})
    assert np.array_equal(decoded(upside_down), PICTURE)


def test_twelve_bits_state_their_own_range():
    levels = (GREY / 255 * 4095).round().astype(int)
    bits = "".join(f"{level:012b}" for level in levels.flat)
    packed = np.packbits(list(map(int, bits)))
    image = decoded(tiff([packed], BLACK_IS_ZERO, more_tags={BITS: [12]}))
    assert np.array_equal(image, PICTURE) and not image.info


@pytest.mark.parametrize("kind", ["uint8", "uint16"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
def test_colour_in_separate_planes(kind, order, compressed):
    bands = [GREY, 255 - GREY, GREY // 2]
    content = tiff([stored_as(kind, band) for band in bands], RGB, order, compressed)
    assert np.array_equal(decoded(content), np.dstack(bands))


@pytest.mark.parametrize("scale", [1, 257])
def test_a_palette_of_eight_or_sixteen_bits(scale):
    colours = np.stack([np.arange(256), np.arange(256)[::-1], np.full(256, 9)])
    content = tiff([GREY], PALETTE, more_tags={COLOUR_MAP: (scale * colours).ravel().tolist()})
    assert np.array_equal(decoded(content), colours.T[GREY])
