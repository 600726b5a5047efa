"""The user's options, grouped into a few frozen dataclasses that the jobs take.

A public function builds them from its keywords, and a command builds them from its flags.
`protomask.evaluate` describes the fields.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from protomask.data.sources import Sources
from protomask.errors import check_counts


@dataclass(frozen=True)
class ModelChoice:
    """The model that the user has chosen, with the options for loading and preprocessing."""

    #: A module or a checkpoint. It is None if the published `weights` of an `arch` are to be used.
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
    """The user's choice of detectors, OOD datasets and validation sets for an evaluation."""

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
    #: The columns of results.csv that the tables show. If this is empty, the defaults are shown.
    metrics: Sequence[str] = ()


@dataclass(frozen=True)
class StudyChoice:
    """The experiments of the HIMPLoS paper to run, and the values that they sweep over."""

    names: Collection[str]
    odin: bool = True
    percentiles: Sequence[float] = tuple(range(0, 100, 10))
    clips: Sequence[float] = ()


@dataclass(frozen=True)
class Invocation:
    """The arguments that a job was called with, which are saved so that the run can be repeated."""

    #: Every setting by name: a command's flags, or the plain keywords of a call from Python.
    flags: Mapping[str, Any] = field(default_factory=dict)
    #: The flags that name code to run, which a settings file must never hold. It is None for a call
    #: from Python.
    code_flags: Mapping[str, Any] | None = None
    #: The names of the settings that came from a file. One file may serve many runs, so there is no
    #: warning if these go unused.
    from_files: Collection[str] = ()
