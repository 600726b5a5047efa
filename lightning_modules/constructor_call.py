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
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_KEYWORD = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_OUR_MODULES = ("lightning_modules.classifier", "lightning_modules.ood")


class ConstructorCall:
    """A record of the arguments that a module's class was called with, for its checkpoints.

    The arguments are copied before the constructor runs, because it might modify them.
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
        """Decide which value to save for each argument, after the constructor has returned.

        A checkpoint can hold only plain values, such as numbers and strings. An argument that is a
        Python object, such as a loss function, is therefore saved as a plain substitute.

        Args:
            stand_ins: A dict from the name of a base-class argument to the pair (value that was
                given, substitute). A substitute of None is always used, even for a plain value.
            ignored: The names of the arguments that the subclass told `save_hyperparameters` to
                ignore. They are not saved.
        """
        for name in ignored:
            self._values.pop(name, None)
        for name, value in self._given.items():
            if name in stand_ins and stand_ins[name][0] is value:
                _, stand_in = stand_ins[name]
                if stand_in is None or name not in self._values:
                    self._values[name] = stand_in
        self._lost = [name for name in self._given if name not in self._values]
        self._given = {}  # The module must not keep these objects alive.

    def watch(self, hparams: Mapping[str, Any], except_for: Collection[str] = ()) -> None:
        """Remember the initial `hparams`, so that `save` can detect later changes to them.

        For example, if `hparams.lr` is changed after construction, the checkpoint stores the new
        value as the constructor's `lr` argument. The names in `except_for` are not tracked.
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
        """Return the arguments that came from the checkpoint rather than from the user.

        `given` holds the names of the arguments that the user passed.
        """
        plain = plain_items(self.values)
        return {name: value for name, value in plain.items() if name not in given}

    def arguments(self, path: Path) -> tuple[list[Any], dict[str, Any]]:
        """Return `(args, kwargs)` for calling the module's constructor.

        Raise an error if the checkpoint at `path` could not store an argument and the user has not
        passed it again.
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
    """Read from a checkpoint the arguments with which to construct the module class `kind`.

    Args:
        checkpoint: The loaded checkpoint dict.
        kind: The class to construct: `ClassifierModule`, `OODModule` or a subclass of one.
        ours: The saved arguments of the base class, `ClassifierModule` or `OODModule`.
        hparams: The saved hyperparameters. If `kind` has its own constructor and the checkpoint was
            written by another class, they are used as constructor arguments too.
    """
    entry = checkpoint.get(_ENTRY, {})
    if has_our_constructor(kind):
        call = _from_saved(ours, [])
    elif _is_call_of(kind, entry):
        call = _from_saved(dict(entry["arguments"]), entry["lost_arguments"])
        call.positional, call.is_exact = entry["positional"], True
    else:
        call = _from_saved({**ours, **hparams}, entry.get("lost_hyperparameters", []))

    names = [*call.values, *call.lost]
    taken = [name for name in names if name in call.positional or accepts(kind, name)]
    call.values = {name: value for name, value in call.values.items() if name in taken}
    call.lost = [name for name in call.lost if name in taken]
    return call


def has_our_constructor(kind: type) -> bool:
    return _constructor_of(kind).__module__ in _OUR_MODULES


def accepts(kind: type, name: str) -> bool:
    """Return whether the constructor of the class `kind` accepts the keyword argument `name`."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return takes_any or name in parameters


def _from_saved(saved: Mapping[str, Any], lost: Sequence[str]) -> SavedCall:
    """Sort a checkpoint's constructor arguments into usable and lost ones, as a `SavedCall`.

    Plain values in `saved`, such as numbers and strings, are usable. Any other Python object counts
    as lost, because it was replaced with a placeholder when the file was safely unpickled. `lost`
    names further lost arguments, which could not be saved in the first place.
    """
    values = plain_items(saved)
    return SavedCall(values, [*lost, *(name for name in saved if name not in values)])


def _is_call_of(kind: type, entry: Mapping[str, Any]) -> bool:
    """Return whether a checkpoint's record of constructor arguments was written by class `kind`.

    A match of either the class's name or its list of parameters is enough. A checkpoint therefore
    still loads after the user has renamed the class, or has added a parameter to it.
    """
    has_same_name = entry.get("constructor") == _constructor_of(kind).__qualname__
    has_same_parameters = entry.get("parameters") == list(inspect.signature(kind).parameters)
    return has_same_name or has_same_parameters


def _constructor_of(kind: type) -> Any:
    return kind.__init__  # type: ignore[misc]


def _positional_names(kind: type, count: int) -> list[str]:
    """Return the names of the first `count` positional parameters of the constructor of `kind`.

    If the constructor takes `*args`, they are assumed to be passed on to the base class, and get
    the names of the base class's parameters.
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
