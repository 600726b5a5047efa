"""What the user has chosen, as a few frozen values that the jobs take.

A public function builds them from its keywords, and a command from its flags. `protomask.evaluate`
explains each field.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from protomask.data.sources import Sources
from protomask.errors import check_counts


@dataclass(frozen=True)
class ModelChoice:
    """A model, and what the user says about it beyond its own file."""

    #: A module or a checkpoint. It is None for the published `weights` of an `arch`.
    model: Any
    arch: str | None = None
    entry: str | None = None
    weights: str | None = None
    transform: Any = None
    classes: Any = None
    head: str | None = None
    #: For a vision-language model, the sentence into which each class name is put.
    prompt: str | None = None


@dataclass(frozen=True)
class DataChoice:
    """Where the in-distribution images come from, and how many of them are used."""

    sources: Sources = field(default_factory=Sources)
    train: Any = None
    id: Any = None
    benchmark: str | None = None
    limit: int | None = None
    train_limit: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_counts(0, seed=self.seed)
        check_counts(1, limit=self.limit, train_limit=self.train_limit)


@dataclass(frozen=True)
class Comparison:
    """Which detectors are compared, and on which sets besides the in-distribution one."""

    detectors: Any = ()
    #: The detectors' settings, by detector.
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    reference: str | None = None
    ood: Any = None
    near_ood: Any = None
    shifted: Any = None
    skip: Collection[str] = ()
    val_id: Any = None
    val_ood: Any = None
    bootstrap: int = 1000
    #: The columns of results.csv that the tables show. If there are none, the usual ones stand.
    metrics: Sequence[str] = ()


@dataclass(frozen=True)
class StudyChoice:
    """Which of the paper's studies run, and the grids that they sweep."""

    names: Collection[str]
    odin: bool = True
    percentiles: Sequence[float] = tuple(range(0, 100, 10))
    clips: Sequence[float] = ()


@dataclass(frozen=True)
class Invocation:
    """How a job was called. It is saved with the results, so that the run can be repeated."""

    #: Every setting by name: a command's flags, or the plain keywords of a call from Python.
    flags: Mapping[str, Any] = field(default_factory=dict)
    #: The flags that name code to run, which no settings file may hold. None from Python.
    code_flags: Mapping[str, Any] | None = None
    #: The settings that came from a file. One file serves many runs, so they may go unused.
    from_files: Collection[str] = ()
