"""A run's settings as plain values, in the form that `recipe.yaml` and the command share."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lightning_modules.trainer.settings import holds_object
from protomask.data.catalogue import CATALOGUE
from protomask.errors import option, warn
from protomask.own_code import names_code
from protomask.reports.text import to_yaml

#: The settings that say how a network is trained. A resumed run may change all but the optimiser.
RECIPE = (
    "epochs",
    "batch_size",
    "loss",
    "outlier_batch_size",
    "optimizer",
    "scheduler",
    "lr",
    "momentum",
    "weight_decay",
    "milestones",
    "augment",
    "flip",
)


@dataclass(frozen=True)
class Record:
    """Every setting of a run by name, and where its value came from."""

    values: Mapping[str, Any]
    #: The settings that the user chose, in a call, a flag or a file. The others are defaults.
    given: frozenset[str]
    #: The given settings that did not come from a file.
    typed: frozenset[str]
    #: The Trainer's arguments from which Python objects were left out.
    left_out: tuple[str, ...]

    @classmethod
    def of(
        cls, values: Mapping[str, Any], given: frozenset[str], typed: frozenset[str]
    ) -> "Record":
        """Record the values, except for code, which a settings file may not hold.

        Code is an `arch` that names a class or a function, or an object among the Trainer's
        arguments.
        """
        arch = None if names_code(values["arch"]) else values["arch"]
        trainer, left_out = _without_objects(values["trainer"])
        return cls({**values, "arch": arch, "trainer": trainer}, given, typed, tuple(left_out))

    def as_yaml(self, ckpt: str | None) -> str:
        """Return the text of `recipe.yaml`, for a run whose starting weights now lie at `ckpt`."""
        text = to_yaml({**self.values, "ckpt": ckpt, "resume": False})
        if self.left_out:
            text += f"# The Trainer was also given Python objects as: {', '.join(self.left_out)}\n"
        return text

    def warn_unused(self, why: str, *names: str) -> None:
        """Warn of each of these settings that the user typed. A file may serve many runs."""
        for name in names:
            if name in self.typed:
                shown = False if self.values[name] is False else None
                warn(f"{option(name, shown)} is not used: {why}.")


def as_plain(value: Any) -> Any:
    """Return the value with its paths as text, its tuples as lists and its numbers as Python's."""
    if isinstance(value, os.PathLike):
        text = os.fspath(value)
        # A path is never a catalogue name, so its text must not read as one.
        is_listed = text.partition(":")[0] in CATALOGUE
        return os.path.join(os.curdir, text) if is_listed else text
    if isinstance(value, Mapping):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    return value


def _without_objects(trainer: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the Trainer's plain settings, and the names of those that held objects."""
    plain = {}
    left_out = []
    for name, value in trainer.items():
        if not holds_object(value):
            plain[name] = value
            continue
        left_out.append(name)
        if isinstance(value, list):
            plain[name] = [item for item in value if not holds_object(item)]
    return plain, left_out
