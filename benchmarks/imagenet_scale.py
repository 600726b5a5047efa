"""Measure time and peak memory at ImageNet's scale, with 2,048 features and 1,000 classes.

The model is only a linear layer, and its input is synthetic features. Two sizes are run, each in
its own process. The smaller one fits and scores 10 % as many rows as the larger.
"""

import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import torch
from timing import seconds

from protomask.data.sets import Sets
from protomask.data.streams import as_set
from protomask.detectors.specs import choose
from protomask.engine.backbone import Backbone
from protomask.engine.runtime import Runtime
from protomask.engine.scorer import Scorer
from protomask.models.hardware import keep_freed_memory

WIDTH, CLASSES, BATCH = 2048, 1000, 256


def batches(count: int, centres: torch.Tensor) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    # Draw the noise only once, because drawing it is slower than fitting.
    noise = torch.randn(16 * BATCH, WIDTH)
    for rows in torch.arange(count).split(BATCH):
        pooled = centres[rows % CLASSES].add_(noise[torch.randint(len(noise), rows.shape)]).relu_()
        yield pooled, rows % CLASSES


def measure(fitted: int, scored: int) -> str:
    keep_freed_memory()
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(WIDTH, CLASSES)).requires_grad_(False)
    train, test = (as_set(batches(count, 40 * model[0].weight)) for count in (fitted, scored))
    scorer = Scorer(
        Backbone(model, None, Runtime(tuned=False), images=train), choose("paper").detectors
    )
    fit = seconds(lambda: scorer.fit(train))
    score = seconds(lambda: scorer.loop(Sets(None, {"id": test})))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return (
        f"fit {fitted:>9,}: {fit:6.1f} s   score {scored:>6,}: {score:6.1f} s   peak {peak:.2f} GB"
    )


if __name__ == "__main__":
    for sizes in ((128_000, 9_000), (1_280_000, 90_000)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, *sizes).result(), flush=True)
