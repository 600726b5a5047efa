"""The settings that a `ClassifierModule` trains with, and how they relate to its `hparams`."""

from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any

from lightning import LightningModule
from lightning.pytorch.core.mixins.hparams_mixin import _given_hyperparameters

from lightning_modules import losses
from lightning_modules.constructor_call import saved_arguments
from lightning_modules.optimizers import OPTIMIZERS
from lightning_modules.pace import source_and_options
from lightning_modules.plain_values import differ, plain_items
from lightning_modules.schedule import SHAPES
from protomask.errors import InputError, unknown

#: The placeholder that a checkpoint stores in place of a custom function.
FUNCTION = "a function"
_ENTRY = "classifier_module"
#: The settings that the user can change after construction, by assigning to `hparams`.
_ADJUSTABLE = ("lr", "momentum", "weight_decay", "milestones", "freeze_batch_norm", "compile")
#: The arguments that may be Python objects. A loaded module gets their saved, plain values.
_WITH_SAVED_FORM = ("loss", "optimizer", "scheduler", "class_weights", "milestones")


class Hyperparameters:
    """The training settings of a `ClassifierModule`, kept in sync with Lightning's `hparams`.

    The settings start as the arguments of `ClassifierModule.__init__`. Assigning to `hparams`, as
    in `module.hparams.momentum = 0.8`, changes the setting of the same name.
    """

    def __init__(self, **given: Any) -> None:
        self._given = given
        self._values = _in_plain_form(given)
        self._hparams: MutableMapping[str, Any] = {}
        #: The baseline value in `hparams` of each tracked setting. Any other value there means that
        #: the setting has been assigned to.
        self.followed: dict[str, Any] = {}
        self._at_start: dict[str, Any] = {}
        # Lightning sets this variable only while LightningCLI constructs a module.
        self._is_from_cli = _given_hyperparameters.get() is not None

    def __getitem__(self, name: str) -> Any:
        is_followed = name in self.followed and name in self._hparams
        if is_followed and differ(self._hparams[name], self.followed[name]):
            return self._hparams[name]
        return self._values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        """Change the training setting `name`, such as `lr`, here and in Lightning's `hparams`."""
        # If `hparams[name]` already disagrees with the setting, it holds a subclass's unrelated
        # hyperparameter that happens to have the same name, and is left alone.
        if not differ(self._hparams.get(name), self[name]):
            self._hparams[name] = self.followed[name] = value
        self._values[name] = value

    def publish(self, module: LightningModule) -> None:
        """Copy the settings into the module's `hparams`, without overwriting existing entries."""
        module.save_hyperparameters(_UnequalToArrays({**self._values, **module.hparams}))

    def stand_ins(self) -> dict[str, tuple[Any, Any]]:
        """Return the substitutes to save for constructor arguments that a checkpoint cannot hold.

        The result has the form `{argument name: (original value, substitute)}`. For example, a
        custom loss gives the entry `"loss": (my_loss, "a function")`.
        """
        saved = {name: self._values[name] for name in _WITH_SAVED_FORM}
        # These are saved as part of the model's description.
        saved |= {"transform": None, "classes": None}
        return {name: (self._given[name], value) for name, value in saved.items()}

    def follow(self, module: LightningModule) -> None:
        """Start tracking the module's `hparams`, so that assigning to it changes how it trains.

        For example, `module.hparams.momentum = 0.8` then sets the optimiser's momentum. Call this
        method after any subclass's constructor has returned, because that constructor may overwrite
        entries of `hparams` by calling `save_hyperparameters`.
        """
        self._hparams = hparams = module.hparams
        saved = module.hparams_initial
        if callable(hparams.get("model")):
            del hparams["model"]
        for name, value in self._values.items():
            if hparams.get(name, self._given[name]) is self._given[name]:
                hparams[name] = saved[name] = value
        for name in _ADJUSTABLE:
            unassigned = saved.get(name, self._values[name])
            # A subclass may have an unrelated hyperparameter with the same name as a setting. For
            # example, it saves `momentum=0.999` for a moving average, while the optimiser's
            # momentum is 0.9. An entry that differs from the setting at construction is therefore
            # not tracked. `lr` is always tracked, because Lightning's learning rate finder writes
            # its result there.
            if name == "lr" or not differ(unassigned, self._values[name]):
                self.followed[name] = unassigned
        self._at_start = plain_items({name: self[name] for name in self.followed})
        self._given = {}

    def save(self, checkpoint: dict[str, Any], has_named_loss: bool) -> None:
        """Write the settings into a checkpoint dict.

        The checkpoint also gets the names of the settings that have changed since construction, and
        the flag `has_named_loss`, which is True for a built-in loss and False for a custom one.
        """
        values = plain_items({name: self[name] for name in self._values})
        changed = [name for name, first in self._at_start.items() if differ(self[name], first)]
        if values["optimizer"] == FUNCTION and "lr" in changed:
            changed.remove("lr")  # A custom optimiser function sets its own learning rate.
        checkpoint[_ENTRY] = {
            "settings": values,
            "changed": changed,
            "has_named_loss": has_named_loss,
        }
        if self._is_from_cli:
            _keep_constructor_arguments(checkpoint)


class _UnequalToArrays(dict[str, Any]):
    """A dict for which `== array` gives a single False, instead of an array of booleans.

    Lightning's `save_hyperparameters` uses `==` to compare the dict that it is given with each
    constructor argument. With an ordinary dict, an argument that is a NumPy array or a pandas
    object would be compared element-wise, and Lightning would fail on the result.
    """

    __array_ufunc__ = None
    __pandas_priority__ = 5000  # This is higher than the priority of a DataFrame or a Series.


def _keep_constructor_arguments(checkpoint: dict[str, Any]) -> None:
    """Make a checkpoint's `hyper_parameters` the arguments of its module's constructor.

    `LightningCLI --ckpt_path` passes that entry to the constructor. So the entry gains a
    subclass's arguments, and loses the settings that the subclass does not take. Those settings
    stay in the checkpoint, where `saved_settings` finds them.
    """
    settings, changed = saved_settings(checkpoint), changed_settings(checkpoint)
    arguments = saved_arguments(checkpoint)
    hparams = checkpoint.get("hyper_parameters", {})
    kept = {name: hparams[name] for name in hparams if name in arguments or name not in settings}
    for name, value in arguments.items():
        # These stand in for objects, such as a transform, which they must not replace.
        if value is None or (isinstance(value, str) and value == FUNCTION):
            kept.pop(name, None)
        elif name not in changed:
            kept[name] = value
    checkpoint["hyper_parameters"] = kept


def saved_settings(checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the training settings that a `ClassifierModule` stored in a checkpoint.

    For a checkpoint in an older format, fall back to Lightning's `hyper_parameters` entry.
    """
    if _ENTRY in checkpoint:
        return checkpoint[_ENTRY]["settings"]
    return checkpoint.get("hyper_parameters", {})


def changed_settings(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings in a checkpoint that were changed after its module was constructed."""
    names = checkpoint.get(_ENTRY, {}).get("changed", [])
    return {name: saved_settings(checkpoint)[name] for name in names}


def had_named_loss(checkpoint: Mapping[str, Any]) -> bool:
    """Return whether a checkpoint's module used a built-in loss rather than a custom one."""
    return checkpoint.get(_ENTRY, {}).get("has_named_loss", True)


def check_no_lost_function(*choices: Any) -> None:
    """Check that a loaded module has the loss, optimiser and scheduler that it needs to train.

    A checkpoint cannot store a custom function, and holds a placeholder string instead. If one of
    `choices` is still that placeholder, raise an error that asks the user for the function.
    """
    if FUNCTION in choices:
        raise InputError(
            "This module was trained with a function as its loss, optimizer or scheduler, "
            "which no checkpoint holds. Give it again to load_from_checkpoint."
        )


def _in_plain_form(given: Mapping[str, Any]) -> dict[str, Any]:
    """Validate the arguments of `ClassifierModule`, and convert them for saving in a checkpoint.

    Each function is replaced with a placeholder string. If `model` is an `nn.Module` rather than a
    name, it is left out.
    """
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
    """Return the string that a checkpoint stores for the user's `choice` of optimiser or scheduler.

    One of the built-in `names`, such as "sgd", is stored as it is, and a function is stored as the
    placeholder "a function". Any other value raises an error, whose message uses `kind` to say what
    was being chosen.
    """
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
