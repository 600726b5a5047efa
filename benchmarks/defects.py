"""`learn --defects` on tasks with masks, beside anomalib's PatchCore; and its speed and memory.

A task is a folder of train/, good/, bad/ and masks/, where masks/NAME.png belongs to bad/NAME.*.
The peer needs anomalib 2.9, which asks for an older jsonargparse: install it with --no-deps.
"""

import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import auto_cli
from PIL import Image
from sklearn.metrics import average_precision_score, roc_auc_score
from tabulate import tabulate
from timing import race, timed

import protomask
from protomask.data.preprocessing.batches import as_batch
from protomask.data.preprocessing.decoding import load_batch
from protomask.data.preprocessing.transform import IMAGENET
from protomask.models.hardware import keep_freed_memory

COLUMNS = ("AUROC", "caught", "accepted", "pixel AUROC", "pixel AP", "fit, s", "an image, s")
#: Gives the files' scores, higher for defects, and whether each is rejected; and their maps.
Method = tuple[Callable[[list[Path]], Any], Callable[[list[Path]], Any]]


def ours(train: list[Path], backbone: str | None) -> Method:
    keep_freed_memory()  # as the commands do; under it, the peer's coreset would fill the memory
    guard = protomask.learn(train, defects=True, model=backbone, cache=False)
    return lambda files: [(-row.score, row.is_ood) for row in guard.predict(files)], guard.heatmaps


def patchcore(train: list[Path], backbone: str | None) -> Method:
    """With anomalib's defaults. It sets no threshold from good parts alone."""
    from anomalib.models.image.patchcore.torch_model import PatchcoreModel

    model = PatchcoreModel(["layer2", "layer3"], backbone or "wide_resnet50_2")
    transform = protomask.Transform(256, IMAGENET.mean, IMAGENET.std)

    @torch.no_grad()
    def outputs(files: list[Path]) -> list[Any]:
        return [model(transform.normalize(part)) for part in load_batch(files, transform).split(8)]

    outputs(train)
    model.subsample_embedding(0.1)
    model.eval()
    return (
        lambda files: [(float(s), np.nan) for out in outputs(files) for s in out.pred_score],
        lambda files: [each[0] for out in outputs(files) for each in out.anomaly_map],
    )


def on_grid(values: Any) -> np.ndarray:
    """So that each image counts alike."""
    return np.asarray(Image.fromarray(np.asarray(values, np.float32)).resize((112, 112), Image.BOX))


def quality(
    tasks: Path,
    peer: bool = False,
    backbone: str | None = None,
    images: int | None = None,
    dirty: bool = False,
) -> None:
    """Measure how well defects are found. Shares are printed in percent.

    Args:
        tasks: The folder of tasks.
        peer: Measure PatchCore instead of protomask.
        backbone: Another backbone than the method's own.
        images: Learn from only this many good parts.
        dirty: Mix bad parts into those to learn from, so that they make up 10 %.
    """
    rows = {}
    for task in sorted(tasks.iterdir()):
        train, good, bad = (sorted((task / part).iterdir()) for part in ("train", "good", "bad"))
        if images:
            train = train[:: len(train) // images][:images]
        if dirty:
            chosen = np.random.default_rng(0).permutation(len(bad))[: max(round(len(train) / 9), 3)]
            train += [bad[index] for index in chosen]
            bad = [file for file in bad if file not in train]
        start = time.perf_counter()
        judge, maps_of = (patchcore if peer else ours)(train, backbone)
        fitted = time.perf_counter()
        scores, rejected = np.array(judge(good + bad), float).T
        seconds = fitted - start, (time.perf_counter() - fitted) / len(scores)
        is_bad = np.arange(len(scores)) >= len(good)
        maps = np.ravel([on_grid(each) for each in maps_of(good + bad)])
        masks = [on_grid(Image.open(task / "masks" / f"{file.stem}.png")) > 0.235 for file in bad]
        truth = np.ravel([np.zeros_like(masks[0])] * len(good) + masks)
        shares = (
            roc_auc_score(is_bad, scores),
            rejected[is_bad].mean(),
            1 - rejected[~is_bad].mean(),
        )
        pixels = roc_auc_score(truth, maps), average_precision_score(truth, maps)
        rows[task.name] = [*(100 * np.array([*shares, *pixels])), *seconds]
    rows["mean"] = np.mean(list(rows.values()), axis=0)
    print(tabulate([[name, *row] for name, row in rows.items()], ["", *COLUMNS], floatfmt=".2f"))


def speed(task: Path, rounds: int = 3) -> None:
    """Files to verdicts, against the bare backbone on a batch that is ready."""
    keep_freed_memory()
    files = sorted((task / "train").iterdir())[:12]
    guard = protomask.learn(files, defects=True)
    batch = guard.transform.normalize(as_batch(files, guard.transform))
    bare = torch.no_grad()(lambda size: [guard.model(part) for part in batch.split(size)])
    rivals = {
        "the backbone, one at a time": lambda: bare(1),
        "the backbone, four at a time": lambda: bare(4),
        "predict": lambda: list(guard.predict(files)),
    }
    race({name: timed(work) for name, work in rivals.items()}, rounds, len(files))


def memory(task: Path, images: int = 2000) -> None:
    """The peak of `learn` on so many crops of a task's good parts, and the size of its guard."""
    keep_freed_memory()
    files, random = sorted((task / "train").iterdir()), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(images):
            image, edges = Image.open(files[number % len(files)]), random.integers(20, size=4)
            image.crop((*edges[:2], *(image.size - edges[2:]))).save(f"{scratch}/{number}.jpg")
        protomask.learn(scratch, defects=True, groups=".*", out=f"{scratch}/.run")
        size = Path(scratch, ".run/model.guard").stat().st_size
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{images:,} images: {peak / 1e9:.2f} GB at the peak, and a guard of {size / 1e6:.0f} MB")


if __name__ == "__main__":
    auto_cli([quality, speed, memory])
