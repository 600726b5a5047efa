"""The frozen dataclasses into which `train` sorts its keyword arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from lightning_modules.training.record import Record
from protomask.data.sources import Sources

_Group = TypeVar("_Group")


@dataclass(frozen=True)
class DataSettings:
    """The settings that choose a training run's images and how they are split."""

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
    """The settings that choose a run's initial network and which of its layers are trained."""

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
        """Whether the user has given pretrained weights to start from."""
        return bool(self.ckpt or self.weights)

    @property
    def fits_head(self) -> bool:
        """Whether the run begins by fitting a new classification layer on a frozen backbone."""
        return self.frozen or self.unfreeze

    @property
    def takes_steps(self) -> bool:
        """Whether the run trains the whole network, rather than fitting only its last layer."""
        return self.unfreeze or not self.frozen


@dataclass(frozen=True)
class StepSettings:
    """The hyperparameters of the training loop, such as the epochs, the loss and the optimiser."""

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
    """The settings for hardware and speed, such as the Trainer's arguments and the workers."""

    trainer: Mapping[str, Any]
    workers: int | None
    compile: bool
    tuned: bool


@dataclass(frozen=True)
class Settings:
    """All settings of a training run, in groups. The docstring of `train` describes each one."""

    sources: Sources
    data: DataSettings
    model: ModelSettings
    steps: StepSettings
    machine: MachineSettings
    seed: int
    out: Path | None
    resume: bool
    #: The same settings as a flat dict, to be saved and then compared when the run resumes.
    record: Record

    @classmethod
    def of(cls, values: Mapping[str, Any], record: Record) -> "Settings":
        """Build the grouped settings from a flat dict of the keyword arguments of `train`."""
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
    """Build the dataclass `kind`, taking each field from the entry of that name in `values`."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values[name] for name in names})
