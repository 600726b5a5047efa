"""Measure the quality, speed and memory of `learn --defects`, and compare it with PatchCore.

A task is a folder with the subfolders train/, good/, bad/ and masks/. The file masks/NAME.png marks
the defect in bad/NAME.*. PatchCore comes from anomalib 2.9. That package requires an older
jsonargparse, so install it with --no-deps.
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
#: A method is two functions of a list of files. The first returns each file's score, which is
#: higher for defects, and whether the file is rejected. The second returns the files' heatmaps.
Method = tuple[Callable[[list[Path]], Any], Callable[[list[Path]], Any]]


def ours(train: list[Path], backbone: str | None) -> Method:
    # The commands do this too. PatchCore runs without it, since its coreset would fill the memory.
    keep_freed_memory()
    guard = protomask.learn(train, defects=True, model=backbone, cache=False)
    return lambda files: [(-row.score, row.is_ood) for row in guard.predict(files)], guard.heatmaps


def patchcore(train: list[Path], backbone: str | None) -> Method:
    """Fit anomalib's PatchCore with its defaults, and return its scoring and heatmap functions.

    PatchCore sets no threshold from good parts alone, so its verdicts are NaN.
    """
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
    """Resize a heatmap or mask to 112 x 112, so that all images weigh equally in pixel metrics."""
    return np.asarray(Image.fromarray(np.asarray(values, np.float32)).resize((112, 112), Image.BOX))


def quality(
    tasks: Path,
    peer: bool = False,
    backbone: str | None = None,
    images: int | None = None,
    dirty: bool = False,
) -> None:
    """Measure how well defects are found, and print the results in percent.

    Args:
        tasks: The folder that holds one subfolder per task.
        peer: Measure PatchCore instead of protomask.
        backbone: A backbone to use instead of the method's default.
        images: Learn from only this many images of good parts.
        dirty: Add defective parts to the training images, until they make up 10 percent.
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
    """Compare the speed of `Guard.predict` on files with that of the backbone's forward pass."""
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
    """Print the peak memory of `learn --defects` and the size of the guard file that it writes.

    The training data is `images` random crops of the task's good parts.
    """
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
