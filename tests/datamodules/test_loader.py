from types import SimpleNamespace

import pytest
import torch

from datamodules.loader import Loader
from protomask import InputError
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.transform import CIFAR
from tests.helpers import colour_images


def share(count, processes, rank, seed):
    """Each image has its number as its label."""
    images = ImageSet("set", colour_images(count, 0)[0], torch.arange(count).numpy())
    strategy = SimpleNamespace(root_device=torch.device("cpu"))
    trainer = SimpleNamespace(world_size=processes, global_rank=rank, strategy=strategy)
    return Loader(images, CIFAR, 8, None, trainer, seed)


@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize("count", range(16, 24))
def test_processes_share_every_image_and_get_no_empty_batch(count, seed):
    by_rank = [[labels for _, labels in share(count, 4, rank, seed)] for rank in range(4)]
    assert len({len(batches) for batches in by_rank}) == 1
    assert all(len(labels) for batches in by_rank for labels in batches)
    seen = torch.cat([labels for batches in by_rank for labels in batches]).tolist()
    lone = seed is not None and count == 17
    assert len(seen) == len(set(seen)) == count - lone


def test_more_processes_than_a_batch_has_images_are_refused():
    with pytest.raises(InputError, match=r"9 devices .* only 8"):
        share(20, 9, 0, 0)


def test_each_pass_is_another_epoch_and_a_state_carries_on_within_one():
    unbroken, stopped, resumed = (share(30, 1, 0, 0) for _ in range(3))
    first, second = list(unbroken), list(unbroken)
    assert not torch.equal(first[0][1], second[0][1])
    next(iter(stopped))
    resumed.load_state_dict(stopped.state_dict())
    torch.testing.assert_close([list(resumed), list(resumed)], [first[1:], second], rtol=0, atol=0)


def test_a_set_that_streams_gives_the_batches_of_one_that_stays_on_the_device(monkeypatch):
    monkeypatch.setattr("datamodules.loader._VALUES_AT_ONCE", 24 * 32 * 32 * 3)
    expected = list(resident := share(45, 1, 0, 0))
    monkeypatch.setattr("datamodules.loader._RESIDENT_BYTES", 0)
    torch.testing.assert_close(list(streaming := share(45, 1, 0, 0)), expected, rtol=0, atol=0)
    assert streaming.resident is None and len(resident.resident) == 45
