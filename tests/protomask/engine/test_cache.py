import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import protomask
from protomask.data import stamps
from protomask.data.image_set import ImageSet
from protomask.detectors.methods import line
from protomask.engine import cache
from protomask.models.backbones.densenet import DenseNet
from protomask.models.fast.tuned import TunedExtractor
from tests.helpers import (
    ROOT,
    colour_images,
    figures_in,
    finish,
    float_batches,
    killed_at,
    small_cnn,
    start,
    stripes,
    write_folder,
)

ALL = 90 + 45 + 17


@pytest.fixture
def extracted(world, cli):
    """Evaluates, and returns how many images met the backbone."""
    shutil.copytree(world.folder / "noise", "noise")
    shutil.copy(world.ckpt, "model.ckpt")

    def run(*flags):
        sets = [*world.model[2:], "--ckpt", "model.ckpt", "--ood", "noise", "--bootstrap", 0]
        printed = cli("evaluate", *sets, "--detectors", "himplos", "--out", "out", *flags).out
        return int(re.search(r"Features: ([\d,]+) extracted", printed)[1].replace(",", ""))

    return run


def test_a_second_run_never_calls_the_model(extracted, monkeypatch):
    assert extracted() == ALL
    first = figures_in("out/results.csv")
    monkeypatch.delattr(DenseNet, "forward")
    monkeypatch.setattr(TunedExtractor, "forward", None)
    assert extracted() == 0 and figures_in("out/results.csv") == first
    before = np.load("out/scores/himplos/id.npy")
    assert extracted("--detectors", "all", "--settings.himplos.p", 10) == 0
    assert not np.allclose(np.load("out/scores/himplos/id.npy"), before)


@pytest.mark.parametrize("side", [32, 72])
def test_features_serve_any_job_batch_size_order_and_head(side, world, cli, monkeypatch):
    """After `embed`, only the one new image meets the model."""
    model = ["--ckpt", "a.ckpt", "--transform.size", side]
    shutil.copy(world.ckpt, "a.ckpt")
    shutil.copytree(world.train, "pets")
    write_folder(Path("new"), *colour_images(30, 8))
    cli("embed", "pets", "new", world.folder / "noise", *model)
    Image.fromarray(stripes(1, 0)[0]).save("pets/green/000a.png")
    content = torch.load("a.ckpt")
    content["state_dict"]["fc.weight"] *= -2
    torch.save(content, "a.ckpt")

    seen, forward = [], TunedExtractor.forward
    monkeypatch.setattr(
        TunedExtractor,
        "forward",
        lambda self, x, *rest: seen.append(len(x)) or forward(self, x, *rest),
    )
    sets = ["--train", "pets", "--id", "new", "--ood", world.folder / "noise", "--limit", 20]
    flags = ["evaluate", *model, *sets, "--detectors", "consensus", "--batch-size", 7]
    assert "Features: 1 extracted" in cli(*flags, "--out", "cached").out and seen == [1]
    assert "0 embedded" in cli("learn", "pets", *model).out and seen == [1]
    cli(*flags, "--out", "afresh", "--no-cache")
    scores = [np.load(f"{out}/scores/consensus/id.npy") for out in ("cached", "afresh")]
    np.testing.assert_allclose(*scores, atol=1e-2)


def test_a_users_loader_is_read_once_and_not_cached():
    class Counted(TensorDataset):
        def __getitem__(self, index):
            read.append(index)
            return super().__getitem__(index)

    read, loader = [], DataLoader(Counted(*float_batches(30, 0, 30)[0]), 8)
    protomask.fit(small_cnn(), loader, cache_dir="cache")
    assert read == list(range(30)) and not list(Path("cache").rglob("*.safetensors"))


def test_nothing_stale_is_used(extracted):
    assert extracted() == ALL
    Image.fromarray(stripes(1, 0)[0]).save("noise/003.png")
    assert extracted() == 1
    assert extracted("--transform.mean", "[0.5, 0.5, 0.5]") == ALL
    assert extracted("--precision", "bfloat16") == ALL
    content = torch.load("model.ckpt")
    content["state_dict"]["features.norm.running_mean"][0] += 1e-3
    torch.save(content, "model.ckpt")
    assert extracted() == ALL


@pytest.fixture
def hashed(monkeypatch):
    """Counts the files that are hashed. All count as old enough for a stamp."""
    counts, keys = [], ImageSet.keys

    def counting(images, batch, rows=()):
        counts.append(batch.size * (images.folder is not None and not rows))
        return keys(images, batch, rows)

    monkeypatch.setattr(ImageSet, "keys", counting)
    monkeypatch.setattr(stamps, "_SETTLED_NANOSECONDS", 0)
    return counts


@pytest.mark.skipif(os.name != "posix", reason="files have no change time")
@pytest.mark.slow
def test_untouched_files_are_not_hashed_again_but_a_disguised_change_is_seen(extracted, hashed):
    Image.fromarray(stripes(1, 0)[0]).save(changed := Path("noise/009.bmp"))
    assert extracted() == ALL + 1 and sum(hashed) >= 18
    hashed.clear()
    assert extracted() == 0 and sum(hashed) == 0

    before = changed.stat()
    with changed.open("r+b") as file:  # the same name, inode, size and date
        file.seek(-3, os.SEEK_END)
        file.write(b"\1\2\3")
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert extracted() == 1 and sum(hashed) == 18

    changed.touch()
    assert extracted() == 0 and sum(hashed) == 36
    for content in (b"", b"\xff", b"0" * 64, b"../model"):
        for stamp in Path("cache").glob("*/stamps/*"):
            stamp.write_bytes(content)
        assert extracted() == 0


def test_a_file_that_was_just_written_has_no_stamp(monkeypatch):
    (path := Path("new.png")).write_text("a second write might get the same time")
    monkeypatch.setattr(stamps.time, "time_ns", lambda: path.stat().st_ctime_ns + 10**9)
    assert stamps.stamp_of([str(path)]) is None


@pytest.mark.slow
def test_the_costly_steps_of_a_fit_are_done_once(extracted, monkeypatch):
    def scores(*flags):
        extracted("--detectors", "line", "mahalanobis", *flags)
        return [np.load(f"out/scores/{name}/id.npy") for name in ("line", "mahalanobis")]

    changes = [(), ("--settings.line.pw", 40), ("--train-limit", 60)]
    expected = [scores(*flags) for flags in changes]
    monkeypatch.setattr(cache, "_WORTH_REMEMBERING", 0)
    np.testing.assert_allclose([scores(*flags) for flags in changes], expected, rtol=1e-9)
    monkeypatch.delattr(torch.linalg, "eigh")
    monkeypatch.delattr(line, "counts_up_to_percentile")
    np.testing.assert_allclose([scores(*flags) for flags in changes], expected, rtol=1e-9)


def test_a_damaged_or_unwritable_cache_only_costs_time(extracted):
    extracted()
    first = figures_in("out/results.csv")
    cut, flipped, emptied = Path("cache").glob("*/rows*/*")
    cut.write_bytes(cut.read_bytes()[:-5])
    flipped.write_bytes(flipped.read_bytes()[:-5] + b"12345")
    emptied.write_bytes(b"")
    for note in Path("cache").rglob("*.json"):
        note.write_text("[1")
    assert extracted() == ALL and figures_in("out/results.csv") == first
    assert extracted() == 0
    assert extracted("--cache-dir", "model.ckpt/cache", "--no-tuned") == ALL


@pytest.mark.slow
def test_a_killed_extraction_carries_on(world, extracted):
    flags = ["--ood", "noise", "--detectors", "himplos", "--batch-size", 10]
    killed_at(5, "protomask.engine.cache:tensors_fingerprint", "evaluate", *world.model, *flags)
    assert extracted("--batch-size", 10) == ALL - 40
    resumed = np.load("out/scores/himplos/id.npy")
    extracted("--batch-size", 10, "--no-cache")
    np.testing.assert_allclose(resumed, np.load("out/scores/himplos/id.npy"), rtol=1e-5)


@pytest.mark.slow
def test_two_runs_at_once_share_one_cache(world):
    command = [ROOT / "evaluate.py", *world.sets, "--detectors", "himplos", "--batch-size", 1]
    with start(
        *command, "--no-tuned", "--trainer.enable_progress_bar", False, "--out", "a"
    ) as other:
        finish(*command, "--no-tuned", "--out", "b")
        output, _ = other.communicate()
    assert other.returncode == 0, output
    assert figures_in("a/results.csv") == figures_in("b/results.csv")
    assert len(list(Path("cache").glob("*/rows*/*"))) == 90 + 45 + 23 + 17


def test_the_cache_is_listed_and_cleared(extracted, cli):
    extracted()
    Path("cache/mine.txt").write_text("not the cache's")
    listing = cli("data", "cache").out
    assert re.search(r"MB +DenseNet-BC-10", listing)
    cli("data", "clear-cache", listing.split()[0])
    assert [path.name for path in Path("cache").iterdir()] == ["mine.txt"]
