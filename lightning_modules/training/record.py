"""A training run's settings as plain values, as they are written to `recipe.yaml`."""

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
    """All settings of a training run by name, with a note of which ones the user chose."""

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
        """Build a `Record` of a training run's settings, `values`, for writing to `recipe.yaml`.

        `given` names all the settings that the user chose, and `typed` names those that were passed
        directly rather than in a settings file.
        """
        # For safety, a settings file such as `recipe.yaml` may not refer to Python code. The record
        # therefore leaves out `arch` if it names a user's own class or function, and any Python
        # object among the Trainer's arguments.
        arch = None if names_code(values["arch"]) else values["arch"]
        trainer, left_out = _without_objects(values["trainer"])
        return cls({**values, "arch": arch, "trainer": trainer}, given, typed, tuple(left_out))

    def as_yaml(self, ckpt: str | None) -> str:
        """Return the text of `recipe.yaml`, which lists `ckpt` as the initial weights' path."""
        text = to_yaml({**self.values, "ckpt": ckpt, "resume": False})
        if self.left_out:
            text += f"# The Trainer was also given Python objects as: {', '.join(self.left_out)}\n"
        return text

    def warn_unused(self, why: str, *names: str) -> None:
        """Warn that the settings in `names` have no effect, and give `why` as the reason.

        Only settings that the user passed directly get a warning. Those from a settings file do
        not, because one file may be used for many kinds of run.
        """
        for name in names:
            if name in self.typed:
                shown = False if self.values[name] is False else None
                warn(f"{option(name, shown)} is not used: {why}.")


def as_plain(value: Any) -> Any:
    """Recursively convert paths to strings, tuples to lists, and NumPy numbers to Python's."""
    if isinstance(value, os.PathLike):
        text = os.fspath(value)
        # Prefix a path such as `cifar10` with `./`, so that it is not read as a built-in dataset.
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
    """Remove Python objects from the Trainer's settings, so that YAML can store the rest.

    Return the remaining settings, and the names of the settings that contained objects.
    """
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
