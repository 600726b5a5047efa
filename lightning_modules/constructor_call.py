"""Save a module's constructor arguments in its checkpoint, so that a subclass can be rebuilt.

Lightning's `hparams` are not enough for this. They mix a subclass's arguments with the values that
it passes to its base class, which may have the same names.
"""

import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import Parameter
from pathlib import Path
from typing import Any

from lightning_modules.plain_values import differ, plain_items
from protomask.errors import InputError

_ENTRY = "constructor_call"
_HPARAMS = "hyper_parameters"
#: LightningCLI adds these entries to the hyperparameters. They are no arguments.
_OF_THE_CLI = ("_instantiator", "_class_path")
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_KEYWORD = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_OUR_MODULES = ("lightning_modules.classifier", "lightning_modules.ood")


class ConstructorCall:
    """A record of a module's constructor arguments, which lets a checkpoint rebuild the module.

    The arguments are copied before the constructor runs, because the constructor might modify them.
    """

    def __init__(self, kind: type, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        parameters = inspect.signature(kind).parameters
        names = _positional_names(kind, len(args))
        self._given = {**dict(zip(names, args, strict=True)), **kwargs}
        defaults = {name: parameter.default for name, parameter in parameters.items()}
        self._values = plain_items(defaults | self._given)
        self._lost: list[str] = []
        self._hparams_at_start: dict[str, Any] = {}

        keywords = [name for name, each in parameters.items() if each.kind in _BY_KEYWORD]
        needs_positions = not set(names) <= set(keywords)
        self._description = {
            "constructor": _constructor_of(kind).__qualname__,
            "parameters": list(parameters),
            "positional": names if needs_positions else [],
        }

    def finish(self, stand_ins: Mapping[str, tuple[Any, Any]], ignored: Collection[str]) -> None:
        """Decide what a checkpoint will store for each of a module's constructor arguments.

        Call this after the constructor has returned. A checkpoint can hold only plain values, such
        as numbers and strings, so an object such as a loss function needs a substitute.

        Args:
            stand_ins: The substitutes, as `{argument name: (original value, substitute)}`. For
                example, `{"loss": (my_loss, "a function")}` saves the string "a function" if the
                constructor was called with `loss=my_loss`.
            ignored: The names of the arguments that the subclass told `save_hyperparameters` to
                ignore. They are not saved.
        """
        for name in ignored:
            self._values.pop(name, None)
        for name, value in self._given.items():
            if name in stand_ins and stand_ins[name][0] is value:
                _, stand_in = stand_ins[name]
                # A substitute of None replaces even a plain value that could have been saved.
                if stand_in is None or name not in self._values:
                    self._values[name] = stand_in
        self._lost = [name for name in self._given if name not in self._values]
        self._given = {}  # The module must not keep these objects alive.

    def watch(self, hparams: Mapping[str, Any], except_for: Collection[str] = ()) -> None:
        """Take a snapshot of `hparams`, so that `save` can tell which entries change later.

        For example, a module is built with `lr=0.1`, and the user then sets `hparams.lr = 0.01`.
        `save` notices the change, and writes `lr=0.01` as the constructor argument. Changes to the
        entries named in `except_for` are ignored.
        """
        names = [name for name in self._values if name in hparams and name not in except_for]
        self._hparams_at_start = plain_items({name: hparams[name] for name in names})

    def save(self, checkpoint: dict[str, Any]) -> None:
        """Write the constructor's arguments into a checkpoint dict.

        Python objects are also removed from the checkpoint's hyperparameters, so that the file can
        be loaded without running code.
        """
        hparams = checkpoint.get(_HPARAMS, {})
        plain_hparams = plain_items(hparams)
        if hparams:
            checkpoint[_HPARAMS] = plain_hparams
        values = dict(self._values)
        for name, first in self._hparams_at_start.items():
            if name in plain_hparams and differ(plain_hparams[name], first):
                values[name] = plain_hparams[name]
        checkpoint[_ENTRY] = {
            **self._description,
            # This is a list of pairs, because a dict of tensors would be mistaken for weights.
            "arguments": list(values.items()),
            "lost_arguments": self._lost,
            "lost_hyperparameters": [name for name in hparams if name not in plain_hparams],
        }


@dataclass
class SavedCall:
    """The constructor arguments that were read from a checkpoint, for rebuilding its module."""

    values: dict[str, Any]
    #: The names of the arguments that the module was given, but the checkpoint could not store.
    lost: list[str] = field(default_factory=list)
    #: The names of the arguments that must be passed by position, such as those in `*args`.
    positional: list[str] = field(default_factory=list)
    #: Whether the checkpoint was written by the same class, so that these are its exact arguments.
    is_exact: bool = False

    def from_file(self, given: Collection[str]) -> dict[str, Any]:
        """Return the constructor arguments whose values came from the checkpoint.

        `given` names the arguments that the user passed when loading. Those are left out.
        """
        plain = plain_items(self.values)
        return {name: value for name, value in plain.items() if name not in given}

    def arguments(self, path: Path) -> tuple[list[Any], dict[str, Any]]:
        """Return `(args, kwargs)` for calling the module's constructor.

        Some arguments, such as Python objects, cannot be stored in a checkpoint, so the user must
        pass them again when loading. If one of them is missing, raise an error that names it and
        the checkpoint's `path`.
        """
        missing = [f"{name}=" for name in self.lost if name not in self.values]
        if missing:
            raise InputError(
                f"{path} does not hold what the module was given as {' and '.join(missing)}. "
                "A checkpoint holds only plain values, and none that save_hyperparameters ignores. "
                f"Give it again, as in load_from_checkpoint(path, {'..., '.join(missing)}...)."
            )
        keywords = dict(self.values)
        return [keywords.pop(name) for name in self.positional], keywords


def saved_call(
    checkpoint: Mapping[str, Any], kind: type, ours: Mapping[str, Any], hparams: Mapping[str, Any]
) -> SavedCall:
    """Read the constructor arguments that are needed to rebuild a module from a checkpoint.

    Args:
        checkpoint: The loaded checkpoint dict.
        kind: The class to construct: `ClassifierModule`, `OODModule` or a subclass of one.
        ours: The saved arguments of `ClassifierModule.__init__` or `OODModule.__init__`, such as
            `lr`. They are used if `kind` does not override `__init__`.
        hparams: The checkpoint's `hyper_parameters` entry. It is a fallback for a subclass with its
            own `__init__`, when the checkpoint was written by some other class. Each argument is
            then looked up by name, first in `hparams` and then in `ours`.
    """
    entry = checkpoint.get(_ENTRY, {})
    if has_our_constructor(kind):
        call = _from_saved(ours, [])
    elif _is_call_of(kind, entry):
        call = _from_saved(saved_arguments(checkpoint), entry["lost_arguments"])
        call.positional, call.is_exact = entry["positional"], True
    else:
        saved = {**ours, **hparams}
        arguments = {name: value for name, value in saved.items() if name not in _OF_THE_CLI}
        call = _from_saved(arguments, entry.get("lost_hyperparameters", []))

    names = [*call.values, *call.lost]
    taken = [name for name in names if name in call.positional or accepts(kind, name)]
    call.values = {name: value for name, value in call.values.items() if name in taken}
    call.lost = [name for name in call.lost if name in taken]
    return call


def saved_arguments(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return the constructor arguments that `ConstructorCall.save` has written to a checkpoint."""
    return dict(checkpoint[_ENTRY]["arguments"])


def has_our_constructor(kind: type) -> bool:
    return _constructor_of(kind).__module__ in _OUR_MODULES


def accepts(kind: type, name: str) -> bool:
    """Return whether the constructor of the class `kind` accepts the keyword argument `name`."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return takes_any or name in parameters


def _from_saved(saved: Mapping[str, Any], lost: Sequence[str]) -> SavedCall:
    """Build a `SavedCall`, the constructor arguments for rebuilding a module from a checkpoint.

    `saved` maps argument names to the values in the checkpoint. `lost` names the arguments that the
    checkpoint lacks, which the user must pass again.
    """
    # Only plain data, such as numbers and strings, can be loaded safely. An argument with any other
    # value counts as lost.
    values = plain_items(saved)
    return SavedCall(values, [*lost, *(name for name in saved if name not in values)])


def _is_call_of(kind: type, entry: Mapping[str, Any]) -> bool:
    """Return whether `entry`, a checkpoint's record of a constructor call, belongs to `kind`.

    It is enough for either the class name or the constructor's parameter names to match. A
    checkpoint therefore still loads if the user renames the class or adds a parameter, but not
    both.
    """
    has_same_name = entry.get("constructor") == _constructor_of(kind).__qualname__
    has_same_parameters = entry.get("parameters") == list(inspect.signature(kind).parameters)
    return has_same_name or has_same_parameters


def _constructor_of(kind: type) -> Any:
    return kind.__init__  # type: ignore[misc]


def _positional_names(kind: type, count: int) -> list[str]:
    """Return the names of the first `count` positional parameters of the constructor of `kind`.

    A constructor that takes `*args` is assumed to forward them to its base class. The list then
    continues with the names of the base class's parameters.
    """
    names: list[str] = []
    for base in kind.__mro__:
        if "__init__" not in vars(base):
            continue
        _, *parameters = inspect.signature(_constructor_of(base)).parameters.values()
        names += [each.name for each in parameters if each.kind in _POSITIONAL]
        if not any(each.kind is each.VAR_POSITIONAL for each in parameters):
            break
    numbered = [f"argument_{position}" for position in range(count)]
    distinct = list(dict.fromkeys(names))
    return distinct[:count] + numbered[len(distinct) :]
