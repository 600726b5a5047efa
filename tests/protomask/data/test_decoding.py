import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import transforms

from protomask import InputError, Transform
from protomask.data.fingerprints import image_fingerprints, scramble
from protomask.data.preprocessing.decoding import load_batch
from protomask.data.sources import Sources

TRANSFORM = Transform(24, (0.4, 0.5, 0.6), (0.2, 0.3, 0.4), shorter_side=28)
THEIRS = [transforms.Resize(28), transforms.CenterCrop(24), transforms.PILToTensor()]


@pytest.fixture
def large_pictures(monkeypatch):
    """Enough pixels for threads, in the files' order."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    Path("large").mkdir()
    random, expected = np.random.default_rng(0), []
    for number in range(9):
        image = Image.fromarray(random.integers(256, size=(140, 150 + number, 3), dtype=np.uint8))
        image.save(f"large/{number}.png")
        expected.append(transforms.Compose(THEIRS)(image))
    return torch.stack(expected)


def test_threads_keep_the_order_and_the_warning_filters(large_pictures):
    filters = list(warnings.filters)
    assert torch.equal(Sources().open("large").load(TRANSFORM), large_pictures)
    assert warnings.filters == filters


def test_a_broken_file_keeps_its_place(large_pictures):
    Path("large/4.png").write_bytes(b"no image")
    errors, good = {}, torch.arange(9) != 4
    batch = load_batch(sorted(Path("large").iterdir()), TRANSFORM, "pillow", errors.__setitem__)
    assert list(errors) == [4] and isinstance(errors[4], InputError) and "4.png" in str(errors[4])
    assert torch.equal(batch[good], large_pictures[good])


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_normalising_and_fingerprints_do_not_depend_on_the_layout(layout, large_pictures):
    images = large_pictures.contiguous(memory_format=layout)
    normalise = transforms.Normalize(TRANSFORM.mean, TRANSFORM.std)
    assert torch.equal(TRANSFORM.normalize(images), normalise(large_pictures / 255))
    weights = (scramble(np.arange(3 * 24 * 24)) | 1).astype(object)  # Python's exact integers
    sums = large_pictures.flatten(1).numpy().astype(object) @ weights
    assert [value % 2**64 for value in image_fingerprints(images).tolist()] == list(sums % 2**64)
