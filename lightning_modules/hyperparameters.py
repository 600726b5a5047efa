"""The settings that a `ClassifierModule` trains with, and how they relate to its `hparams`."""

from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any

from lightning import LightningModule

from lightning_modules import losses
from lightning_modules.optimizers import OPTIMIZERS
from lightning_modules.pace import source_and_options
from lightning_modules.plain_values import differ, plain_items
from lightning_modules.schedule import SHAPES
from protomask.errors import InputError, unknown

#: What is saved in place of a function.
FUNCTION = "a function"
_ENTRY = "classifier_module"
#: The settings that a later change of `hparams` reaches.
_ADJUSTABLE = ("lr", "momentum", "weight_decay", "milestones", "freeze_batch_norm", "compile")
#: The arguments that may be objects, and that a loaded module takes in their saved form.
_WITH_SAVED_FORM = ("loss", "optimizer", "scheduler", "class_weights", "milestones")


class Hyperparameters:
    """The arguments of `ClassifierModule`'s own constructor, as plain values.

    They start as the module's `hparams`. A subclass may save other values there under the same
    names, which do not change these. A later assignment to `hparams` does change them, unless the
    name is the subclass's. `lr` is always followed, because Lightning's finder assigns to it.
    """

    def __init__(self, **given: Any) -> None:
        self._given = given
        self._values = _in_plain_form(given)
        self._hparams: MutableMapping[str, Any] = {}
        #: For each name that is followed, the value in `hparams` that counts as unassigned.
        self.followed: dict[str, Any] = {}
        self._at_start: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        is_followed = name in self.followed and name in self._hparams
        if is_followed and differ(self._hparams[name], self.followed[name]):
            return self._hparams[name]
        return self._values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        """Change a setting. `hparams` shows the new value, unless it holds a subclass's own."""
        if not differ(self._hparams.get(name), self[name]):
            self._hparams[name] = self.followed[name] = value
        self._values[name] = value

    def publish(self, module: LightningModule) -> None:
        """Put the settings in the `hparams`, under the names that a subclass has not yet taken."""
        module.save_hyperparameters(_UnequalToArrays({**self._values, **module.hparams}))

    def stand_ins(self) -> dict[str, tuple[Any, Any]]:
        """Return each argument that may be an object, with what a loaded module takes instead."""
        saved = {name: self._values[name] for name in _WITH_SAVED_FORM}
        saved |= {"transform": None, "classes": None}  # The model's description holds these.
        return {name: (self._given[name], value) for name, value in saved.items()}

    def follow(self, module: LightningModule) -> None:
        """Start to follow the module's `hparams`, now that a subclass has saved its own."""
        self._hparams = hparams = module.hparams
        saved = module.hparams_initial
        if callable(hparams.get("model")):
            del hparams["model"]
        for name, value in self._values.items():
            if hparams.get(name, self._given[name]) is self._given[name]:
                hparams[name] = saved[name] = value
        for name in _ADJUSTABLE:
            unassigned = saved.get(name, self._values[name])
            if name == "lr" or not differ(unassigned, self._values[name]):
                self.followed[name] = unassigned
        self._at_start = plain_items({name: self[name] for name in self.followed})
        self._given = {}

    def save(self, checkpoint: dict[str, Any], has_named_loss: bool) -> None:
        """Add the settings to a checkpoint, and name those that have changed since the start."""
        values = plain_items({name: self[name] for name in self._values})
        changed = [name for name, first in self._at_start.items() if differ(self[name], first)]
        if values["optimizer"] == FUNCTION and "lr" in changed:
            changed.remove("lr")  # The function that is given again brings its own rate.
        checkpoint[_ENTRY] = {
            "settings": values,
            "changed": changed,
            "has_named_loss": has_named_loss,
        }


class _UnequalToArrays(dict[str, Any]):
    """A dict that an array does not compare with element by element.

    `save_hyperparameters` compares the dict that it is given with each argument of the constructor.
    """

    __array_ufunc__ = None
    __pandas_priority__ = 5000  # This outranks a DataFrame and a Series.


def saved_settings(checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the settings in a checkpoint. An older one holds them only as its hyperparameters."""
    if _ENTRY in checkpoint:
        return checkpoint[_ENTRY]["settings"]
    return checkpoint.get("hyper_parameters", {})


def changed_settings(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that were assigned to the saved module after its construction."""
    names = checkpoint.get(_ENTRY, {}).get("changed", [])
    return {name: saved_settings(checkpoint)[name] for name in names}


def had_named_loss(checkpoint: Mapping[str, Any]) -> bool:
    """Tell whether the saved module used its `loss` by name, and not a subclass's own."""
    return checkpoint.get(_ENTRY, {}).get("has_named_loss", True)


def check_no_lost_function(*choices: Any) -> None:
    """Refuse to train a loaded module whose function has not been given again."""
    if FUNCTION in choices:
        raise InputError(
            "This module was trained with a function as its loss, optimizer or scheduler, "
            "which no checkpoint holds. Give it again to load_from_checkpoint."
        )


def _in_plain_form(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the constructor's arguments, and return them without any network or function."""
    lr = given["lr"]
    if lr is None:
        lr = 1e-3 if given["optimizer"] in ("adam", "adamw") else 0.1
    weights = given["class_weights"]
    if weights is not None:
        weights = [float(each) for each in weights]
        losses.check_class_weights(weights)
    named = {name: given[name] for name in ("model", "num_classes", "depth")}
    values = {
        **(named if isinstance(given["model"], str) else {}),
        "loss": FUNCTION if callable(given["loss"]) else given["loss"],
        "class_weights": weights,
        "optimizer": _saved_name("optimizer", given["optimizer"], list(OPTIMIZERS)),
        "lr": float(lr),
        "momentum": float(given["momentum"]),
        "weight_decay": float(given["weight_decay"]),
        "scheduler": _saved_scheduler(given["scheduler"]),
        "milestones": [float(each) for each in given["milestones"]],
        "freeze_batch_norm": given["freeze_batch_norm"],
        "compile": given["compile"],
    }
    return values | plain_items(values)


def _saved_name(kind: str, choice: Any, names: Sequence[str]) -> str:
    """Return the name under which a choice is saved, and refuse a name that is not in `names`."""
    if callable(choice) or choice == FUNCTION:
        return FUNCTION
    if choice not in names:
        raise unknown(kind, choice, names)
    return choice


def _saved_scheduler(choice: Any) -> str | dict[str, Any]:
    """Return the `scheduler` argument in a form that a checkpoint can hold."""
    source, options = source_and_options(choice)
    name = _saved_name("scheduler", source, SHAPES)
    if name == FUNCTION or not options:
        return name
    return {"scheduler": name, **options}
