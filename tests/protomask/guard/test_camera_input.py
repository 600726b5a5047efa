"""Images as an inspection camera and its software give them."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import protomask
from tests.helpers import FIXTURES, colour_images, parts, write_folder

MODEL = FIXTURES / "v1.ckpt"


def write_16_bit(folder, frames):
    Path(folder).mkdir()
    for number, frame in enumerate(frames):
        Image.fromarray(frame.astype(np.uint16)).save(f"{folder}/{number:03}.png")


def make_guard(how):
    if how == "fit":
        return protomask.fit(MODEL, "train", "msp").calibrate("held_out")
    return protomask.learn("train", model=MODEL, defects=how == "defects")


@pytest.mark.parametrize("how", ["fit", "learn", "defects"])
def test_a_dark_frame_is_judged_on_the_scale_of_the_training_frames(how):
    frames = 257.0 * colour_images(49, 0)[0][..., 0] + 16384 * np.eye(32)
    frames[5] //= 8  # A dark frame among the training frames has their scale too.
    write_16_bit("train", frames[:24].clip(0, 65535))
    write_16_bit("held_out", frames[24:48].clip(0, 65535))
    dark = frames[48] // 257 // 8
    write_16_bit("dark", [257 * dark])
    make_guard(how).save("a.guard", weights=True)

    guard = protomask.load("a.guard")
    (row,) = guard.predict("dark")
    assert row.score == pytest.approx(float(guard.score([dark.astype(np.uint8)])), rel=1e-4)


def test_a_guard_of_8_bit_images_still_cannot_know_a_dark_frames_scale():
    write_16_bit("dark", [np.full((32, 32), 900)])
    with pytest.raises(protomask.InputError, match="when you train, evaluate or make a guard"):
        protomask.load(FIXTURES / "v1.guard")("dark")


def test_grey_arrays_and_the_bytes_of_files_are_read():
    guard, grey = protomask.load(FIXTURES / "v1.guard"), colour_images(3, 0)[0][..., 0]
    contents = []
    for frame in grey:
        Image.fromarray(frame).save(buffer := io.BytesIO(), "PNG")
        contents.append(buffer.getvalue())
    expected = guard.score([Image.fromarray(frame) for frame in grey])
    for images in (list(grey), list(grey[..., None]), contents, list(map(bytearray, contents))):
        assert torch.equal(guard(images).score, expected)
    for images in (list(grey), contents):
        assert [row.score for row in guard.predict(images)] == pytest.approx(expected.tolist())
    (row,) = guard.predict(io.BytesIO(contents[0]))
    assert row.score == pytest.approx(float(expected[0]))
    assert guard(grey[0]).score == pytest.approx(float(expected[0]))


def test_ten_parts_of_which_two_lie_alike_are_learnt():
    images = parts(10, 0)[0]
    images[1] = images[0] + np.random.default_rng(0).integers(0, 3, images[0].shape, np.uint8)
    options = {"model": MODEL, "defects": True, "resolution": 32}
    guard = protomask.learn(write_folder(Path("ten"), images), **options)
    assert guard.tpr == 0.9 and len(guard.calibration.scores) == 9

    images[2:] = images[0] + np.arange(8, dtype=np.uint8)[:, None, None, None] % 2
    with pytest.raises(protomask.InputError, match="needs at least 10"):
        protomask.learn(write_folder(Path("copies"), images), **options)
