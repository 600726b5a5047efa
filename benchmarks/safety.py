"""Check that the optimised (tuned) form of a model gives the same outputs as the plain model.

Each network runs in its own process with a time limit. The script forks, so it needs Linux.

Usage, from the top of the checkout: python benchmarks/safety.py random|families [NAME ...]

Each NAME is the seed of a random network or a model family. If any are given, only those run.
"""

import multiprocessing
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from families import families, lively_member, smallest

from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import find_layout
from protomask.models.fast import runtime
from protomask.models.fast.tuned import TunedExtractor

sys.path.append(str(Path(__file__).parents[1]))
from tests.random_networks import random_network

RANDOM_NETWORKS, SECONDS = 200, 240


@torch.no_grad()
def outcome(case: int | list[str]) -> str:
    if isinstance(case, int):
        member = random_network(case), torch.randn(19, 3, 32, 32)
    else:
        member = lively_member(smallest(case))
    if member is None:
        return "not run: it has no small member"
    model, images = member
    layout = find_layout(model, images[:2])
    plain, tuned = Extractor(model, layout), TunedExtractor(model, layout)
    tuned.expect(10**12)
    found, expected = tuned(images, plain.extras), plain(images, plain.extras)
    for ours, theirs in zip(found, expected, strict=True):
        if ours is not None and not (ours - theirs).abs().max() <= 2e-4 * theirs.abs().max():
            return "WRONG"
    return "; ".join(f"{name}: {why}" for name, why in tuned.paths_taken().items())


def report(case: int | list[str], pipe: Any) -> None:
    torch.set_num_threads(2)
    pipe.send(outcome(case))


def limited(case: int | list[str]) -> str:
    context = multiprocessing.get_context("fork")
    here, there = context.Pipe()
    process = context.Process(target=report, args=(case, there))
    process.start()
    process.join(SECONDS)
    if process.is_alive():
        process.kill()
        return "HANG"
    return here.recv() if process.exitcode == 0 else f"CRASH: status {process.exitcode}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases: dict[Any, Any] = {seed: seed for seed in range(RANDOM_NETWORKS)}
    if sys.argv[1] == "families":
        cases = {family: names for family, names in families() if names}
    torch.set_num_threads(1)  # This process must have no thread pool when it forks.
    small = random_network(0), torch.randn(2, 3, 32, 32)
    # Export one small graph, so that the forked processes inherit the imports.
    runtime.export_graph(Extractor(small[0], find_layout(*small)), small[1], ())
    counts = Counter[str]()
    for name, case in cases.items():
        if sys.argv[2:] and str(name) not in sys.argv[2:]:
            continue
        result = limited(case)
        counts[result.partition(":")[0]] += 1
        print(f"{name!s:<38}{result}", flush=True)
    print(dict(counts))
