import struct
import zlib

import jpeglib
import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import transforms

from protomask import InputError, Transform
from protomask.data.preprocessing.decoding import read_image
from protomask.data.preprocessing.transform import CIFAR, IMAGENET
from tests.helpers import FIXTURES

GREY = (np.arange(24 * 40).reshape(24, 40) % 251).astype(np.uint8)
SINGLE_IMAGE = Image.fromarray(GREY)


def png_header(width, height):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n"
        + header
        + chunk(b"IDAT", zlib.compress(bytes(99)))
        + chunk(b"IEND", b"")
    )


def rotated():
    exif = Image.Exif()
    exif[0x0112] = 6
    return SINGLE_IMAGE.transpose(Image.Transpose.ROTATE_90), {"exif": exif}


FORMS = {
    "grey.png": (SINGLE_IMAGE, {}),
    "deep.png": (Image.fromarray(GREY.astype(np.uint16) * 257), {}),
    "deep.tif": (Image.fromarray(GREY.astype(np.uint16) * 257), {}),
    "float.tif": (Image.fromarray(GREY / np.float32(255)), {}),
    "palette.png": (SINGLE_IMAGE.convert("P"), {}),
    "alpha.png": (SINGLE_IMAGE.convert("RGBA"), {}),
    "cmyk.tif": (SINGLE_IMAGE.convert("CMYK"), {}),
    "plain.bmp": (SINGLE_IMAGE, {}),
    "lossless.webp": (SINGLE_IMAGE, {"lossless": True}),
    "rotated.png": rotated(),
    "rotated.tif": rotated(),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_picture(name, tmp_path):
    image, options = FORMS[name]
    image.save(tmp_path / name, **options)
    assert np.array_equal(read_image(tmp_path / name), np.dstack([GREY] * 3))


def test_transparent_areas_are_white(tmp_path):
    Image.new("RGBA", (2, 2), (9, 9, 9, 0)).save(tmp_path / "a.png")
    assert read_image(tmp_path / "a.png").getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize("decoder", ["pillow", "libjpeg9"])
def test_a_half_written_jpeg_is_an_error_with_its_path(decoder, tmp_path):
    SINGLE_IMAGE.resize((200, 200)).save(path := tmp_path / "half.jpg")
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(InputError, match=r"half\.jpg.*truncated"):
        read_image(path, decoder)


def test_libjpeg9_gives_that_decoders_pixels(tmp_path):
    colours = np.random.default_rng(0).integers(0, 256, (32, 32, 3), dtype=np.uint8)
    Image.fromarray(colours).save(path := tmp_path / "a.jpg")
    with jpeglib.version("9d"):
        expected = jpeglib.read_spatial(str(path)).spatial
    assert np.array_equal(read_image(path, "libjpeg9"), expected)
    assert not np.array_equal(read_image(path), expected)
    SINGLE_IMAGE.save(path)
    assert np.abs(np.asarray(read_image(path, "libjpeg9"), int) - read_image(path)).max() <= 1


@pytest.mark.parametrize("side", [12_500, 60_000])
def test_an_image_past_the_pixel_limit_is_refused_from_its_header(side, tmp_path):
    (path := tmp_path / "large.png").write_bytes(png_header(side, side))
    with pytest.raises(InputError, match="limit of 150,000,000 pixels"):
        read_image(path)


@pytest.mark.parametrize("shape", [(32, 32), (36, 36), (333, 500), (501, 257)])
def test_transforms_equal_torchvisions(shape):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (*shape, 3), dtype=np.uint8))
    for ours, steps in (
        (CIFAR, [transforms.Resize((32, 32))]),
        (IMAGENET, [transforms.Resize(256), transforms.CenterCrop(224)]),
    ):
        steps += [transforms.ToTensor(), transforms.Normalize(ours.mean, ours.std)]
        assert torch.equal(ours.normalize(ours.resize(image)), transforms.Compose(steps)(image))


def test_a_thin_strip_is_cropped_before_it_is_enlarged():
    strip = Image.new("RGB", (1, 200_000))
    strip.paste((255, 0, 0), (0, 99_000, 1, 101_000))
    assert (IMAGENET.resize(strip)[0] == 255).all()


@pytest.mark.parametrize(
    "change", [{"size": 0}, {"size": 3.5}, {"shorter_side": 8}, {"std": (1, 0, 1)}, {"mean": [1]}]
)
def test_a_senseless_transform_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Transform(**{"size": 32, "mean": (0, 0, 0), "std": (1, 1, 1)} | change)


def test_a_malformed_tag_does_not_hide_the_orientation(tmp_path):
    orientation = struct.pack("<HHIHH", 0x0112, 3, 1, 6, 0)
    resolution_as_text = struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    exif = b"Exif\0\0II*\0\x08\0\0\0\2\0" + orientation + resolution_as_text + bytes(4)
    SINGLE_IMAGE.save(tmp_path / "a.jpg", exif=exif)
    with Image.open(tmp_path / "a.jpg") as stored:
        expected = np.rot90(np.asarray(stored), -1)
    assert np.array_equal(np.asarray(read_image(tmp_path / "a.jpg"))[..., 0], expected)


def test_heic():
    """The fixture is 64 x 48: red on the left, and blue on the right."""
    image = read_image(FIXTURES / "halves.heic")
    assert image.size == (64, 48)
    halves = [image.getpixel((x, 9)) for x in (9, 55)]
    np.testing.assert_allclose(halves, [(255, 0, 0), (0, 0, 255)], atol=8)
