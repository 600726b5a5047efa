"""How a model runs. Each public function or command builds one `Runtime`, and passes it down."""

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

    #: Where a checkpoint is put. None means the GPU, if there is one. A module stays where it is.
    device: torch.device | None = None
    #: The floating-point type in which the backbone runs.
    precision: str = "float32"
    #: Whether to run a faster form of the model, once it has given the same answer.
    tuned: bool = True
    #: The number of images in one pass. None chooses it by their size.
    batch_size: int | None = None
    #: The number of threads that decode files. None chooses it by the device.
    workers: int | None = None
    #: The folder of the feature cache. With None, nothing is cached.
    cache_dir: Path | None = None
    #: What runs the passes: this process, or Lightning's Trainer.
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
        """Return a runtime that has a cache, if only a temporary one, to read a set twice."""
        return self if self.cache_dir else replace(self, cache_dir=scratch_folder())


#: Runs the model as it is. That holds the activations of a whole batch, so batches are small.
PLAIN = Runtime(tuned=False, batch_size=32)
