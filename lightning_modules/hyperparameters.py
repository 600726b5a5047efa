"""How a module saves a choice that may be a function. A checkpoint holds only plain values."""

from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any

from lightning_modules.rates import RatePlan
from lightning_modules.schedule import SHAPES
from protomask.errors import InputError, unknown

#: What is saved in place of a function.
FUNCTION = "a function"


def saved_name(kind: str, choice: Any, names: Sequence[str]) -> str:
    """Return the name under which a choice is saved, and refuse a name that is not in `names`."""
    if callable(choice) or choice == FUNCTION:
        return FUNCTION
    if choice not in names:
        raise unknown(kind, choice, names)
    return choice


def saved_scheduler(rates: RatePlan) -> str | dict[str, Any]:
    """Return the `scheduler` argument in a form that a checkpoint can hold."""
    name = saved_name("scheduler", rates.source, SHAPES)
    if name == FUNCTION or not rates.options:
        return name
    return {"scheduler": name, **rates.options}


def keep_plain(hparams: MutableMapping[str, Any], plain: Mapping[str, Any]) -> None:
    """Undo a subclass's `save_hyperparameters` where it has saved a network or a function.

    `plain` holds the values that the base class has saved.
    """
    if callable(hparams.get("model")):
        del hparams["model"]
    for name, value in plain.items():
        saved = hparams.get(name)
        source = saved.get("scheduler") if isinstance(saved, Mapping) else saved
        if source is None or callable(source):
            hparams[name] = value


def check_no_lost_function(*choices: Any) -> None:
    """Refuse to train a loaded module whose function has not been given again."""
    if FUNCTION in choices:
        raise InputError(
            "This module was trained with a function as its loss, optimizer or scheduler, "
            "which no checkpoint holds. Give it again to load_from_checkpoint."
        )
