"""The frozen values that `train` builds from its keywords and hands down."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from lightning_modules.training.record import Record
from protomask.data.sources import Sources

_Group = TypeVar("_Group")


@dataclass(frozen=True)
class DataSettings:
    """Which images a run uses, and how it divides them."""

    train: str
    val: str | None
    classes: str | None
    unknown: Sequence[str]
    held_out: float
    groups: str | None
    limit: int | None
    outliers: str | None
    ood: Sequence[str]


@dataclass(frozen=True)
class ModelSettings:
    """Which network a run starts from, and which parts of it are trained."""

    ckpt: str | None
    arch: str | None
    weights: str | None
    entry: str | None
    transform: Mapping[str, Any]
    depth: int
    frozen: bool
    unfreeze: bool

    @property
    def is_pretrained(self) -> bool:
        """Whether the user has named weights to start from."""
        return bool(self.ckpt or self.weights)

    @property
    def fits_head(self) -> bool:
        """Whether the run begins by fitting a new head on frozen features."""
        return self.frozen or self.unfreeze

    @property
    def takes_steps(self) -> bool:
        """Whether the run takes optimiser steps, rather than only fitting a head."""
        return self.unfreeze or not self.frozen


@dataclass(frozen=True)
class StepSettings:
    """What the optimiser's steps do, and how many there are."""

    epochs: int
    batch_size: int
    outlier_batch_size: int | None
    augment: str
    flip: bool
    loss: str
    optimizer: str
    scheduler: str
    lr: float
    momentum: float
    weight_decay: float
    milestones: Sequence[float]


@dataclass(frozen=True)
class MachineSettings:
    """How a run uses the machine."""

    trainer: Mapping[str, Any]
    workers: int | None
    compile: bool
    tuned: bool


@dataclass(frozen=True)
class Settings:
    """All that a run was asked to do. The docstring of `train` describes each setting."""

    sources: Sources
    data: DataSettings
    model: ModelSettings
    steps: StepSettings
    machine: MachineSettings
    seed: int
    out: Path | None
    resume: bool
    #: The same settings by name, to be written down and to be compared when the run resumes.
    record: Record

    @classmethod
    def of(cls, values: Mapping[str, Any], record: Record) -> "Settings":
        """Sort the values into their groups."""
        return cls(
            sources=_group(Sources, values),
            data=_group(DataSettings, values),
            model=_group(ModelSettings, values),
            steps=_group(StepSettings, values),
            machine=_group(MachineSettings, values),
            seed=values["seed"],
            out=Path(values["out"]).expanduser() if values["out"] else None,
            resume=values["resume"],
            record=record,
        )


def _group(kind: type[_Group], values: Mapping[str, Any]) -> _Group:
    """Build a dataclass from the values that its fields name."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values[name] for name in names})
