"""The options for running a model. Each public function or command builds one `Runtime`."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from protomask.engine.loops import Loop
from protomask.errors import InputError, check_counts, option, unknown
from protomask.files import scratch_folder

PRECISIONS = ("float32", "bfloat16", "float16")


@dataclass(frozen=True)
class Runtime:
    """The options that decide where and how fast a model runs."""

    #: The device for a checkpoint. None means the GPU, if there is one. An nn.Module is not moved.
    device: torch.device | None = None
    #: The floating-point type in which the backbone runs.
    precision: str = "float32"
    #: Whether to run an optimised form of the model, after checking that it gives the same outputs.
    tuned: bool = True
    #: The number of images per batch. None chooses it from the image size.
    batch_size: int | None = None
    #: The number of threads that decode files. None chooses it to suit the device.
    workers: int | None = None
    #: The folder of the feature cache. With None, nothing is cached.
    cache_dir: Path | None = None
    #: The loop that iterates over the batches: a plain one, or one that uses Lightning's Trainer.
    loop: Loop = field(default_factory=Loop)

    def __post_init__(self) -> None:
        check_counts(1, batch_size=self.batch_size)
        check_counts(0, workers=self.workers)
        if self.precision not in PRECISIONS:
            raise unknown("precision", self.precision, PRECISIONS)
        if self.precision != "float32" and not self.tuned:
            raise InputError(
                f"{option('precision')} needs the tuned path; "
                f"{option('tuned', False)} is always float32."
            )

    def with_some_cache(self) -> "Runtime":
        """Return a `Runtime` that is guaranteed to have a feature cache.

        If caching is on, return this object. Otherwise, return a copy that caches in a temporary
        folder. Jobs that read a dataset twice use this to run the model only once per image.
        """
        return self if self.cache_dir else replace(self, cache_dir=scratch_folder())


#: A runtime for the unoptimised model. That keeps a whole batch's activations in memory, so the
#: batches are small.
PLAIN = Runtime(tuned=False, batch_size=32)
