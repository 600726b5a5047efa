from types import SimpleNamespace

import pytest
import torch
from lightning import LightningModule

from datamodules.loader import Loader
from protomask import InputError
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.transform import CIFAR
from tests.helpers import colour_images
from tests.lightning_modules.trainers import trainer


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


def cycled_passes(longer):
    """Return the batches of two epochs, in which Lightning cycles our loader of two batches."""
    seen = []

    class Watching(LightningModule):
        def training_step(self, batch, batch_idx):
            seen.append(batch["id"])

        def configure_optimizers(self):
            return torch.optim.SGD([torch.zeros(1)])

    trainer(max_epochs=2).fit(Watching(), {"id": share(16, 1, 0, 0), "ood": longer})
    return [seen[start : start + 2] for start in range(0, len(seen), 2)]


class WithoutLength:
    def __iter__(self):
        return iter(range(6))


@pytest.mark.parametrize("longer", [range(6), WithoutLength()])
def test_a_cycled_loader_draws_anew_in_each_pass_and_stays_seeded(longer):
    passes = cycled_passes(longer)
    assert len({tuple(labels.tolist()) for (_, labels), _ in passes}) == len(passes) == 6
    torch.testing.assert_close(cycled_passes(longer), passes, rtol=0, atol=0)
    alone = share(16, 1, 0, 0)
    torch.testing.assert_close(passes[::3], [list(alone), list(alone)], rtol=0, atol=0)


def test_a_state_carries_on_within_a_repeated_pass():
    unbroken, stopped, resumed = (share(30, 1, 0, 0) for _ in range(3))
    unbroken.set_epoch(4)
    _, second, third = (list(unbroken) for _ in range(3))
    stopped.set_epoch(4)
    list(stopped)
    next(iter(stopped))
    resumed.load_state_dict(stopped.state_dict())
    resumed.set_epoch(4)
    torch.testing.assert_close([list(resumed), list(resumed)], [second[1:], third], rtol=0, atol=0)
