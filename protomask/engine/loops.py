"""The loop that iterates over the batches of a job.

The plain loop here runs in this process. The commands use a subclass that hands the same steps to
Lightning's Trainer, which can start a process for each device.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from torch import nn
from tqdm.auto import tqdm

from protomask.data.batching import Batch, Prefetcher
from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets


class ScoringSteps(Protocol):
    """The methods that a `Loop` calls to fit detectors and to score datasets.

    `Scorer` implements this protocol.
    """

    def fit(self, images: ImageSet | None) -> None: ...

    def batches(self, images: ImageSet) -> Prefetcher: ...

    def add(self, name: str, batch: Batch) -> None: ...

    def gather(self, names: Iterable[str]) -> None: ...


class ChunkSteps(Protocol):
    """The methods that a `Loop` calls to score image files, one chunk of files at a time.

    `BatchJob` implements this protocol.
    """

    @property
    def model(self) -> nn.Module: ...

    def share(self, rank: int, processes: int) -> Iterator[tuple[Any, Any]]: ...

    def score(self, chunk: Any, decoded: Any, /) -> None: ...


class Loop:
    """The default loop over a job's batches, which runs them all in the current process."""

    #: Whether this is the process that writes the outputs.
    is_main = True

    def score_sets(self, scorer: ScoringSteps, sets: Sets) -> None:
        """Fit the detectors on the training set, and then score each test set."""
        scorer.fit(sets.train)
        for name, images in sets.tests.items():
            for batch in with_progress(scorer.batches(images), f"Scoring {name}"):
                scorer.add(name, batch)
        scorer.gather(sets.tests)

    def score_chunks(self, job: ChunkSteps) -> None:
        """Score every chunk of image files that a resumable batch job has not finished yet."""
        for chunk, decoded in job.share(rank=0, processes=1):
            job.score(chunk, decoded)


def with_progress(batches: Prefetcher, title: str) -> Iterable[Batch]:
    """Wrap the batches in a progress bar, which appears after two seconds on a terminal."""
    return tqdm(batches, title, leave=False, disable=None, delay=2)
