"""The call that made a module, kept in its checkpoint so that a subclass can be made again.

The `hparams` cannot serve for this. They mix a subclass's arguments with the values that it has
passed on to its base class, which may have the same names.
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
    """The arguments of a module's outermost constructor, taken before it can change them."""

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
        """Decide what is saved for each argument, now that the constructor has returned.

        Args:
            stand_ins: The arguments that our base class can do without. For each, it holds what
                the base class was given, and what it takes in place of that. If that is None,
                the argument is never saved.
            ignored: The arguments that the subclass has told `save_hyperparameters` to ignore.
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
        """Note the `hparams`, so that a later change of one is saved as its argument."""
        names = [name for name in self._values if name in hparams and name not in except_for]
        self._hparams_at_start = plain_items({name: hparams[name] for name in names})

    def save(self, checkpoint: dict[str, Any]) -> None:
        """Add the call to a checkpoint, and leave only plain values in its hyperparameters."""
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
            "arguments": list(values.items()),  # A dict with tensors would pass for weights.
            "lost_arguments": self._lost,
            "lost_hyperparameters": [name for name in hparams if name not in plain_hparams],
        }


@dataclass
class SavedCall:
    """The arguments with which a class is made again from a checkpoint."""

    values: dict[str, Any]
    #: The arguments that the module had, but that the checkpoint does not hold.
    lost: list[str] = field(default_factory=list)
    #: The arguments that must go by position, as those of `*args` do.
    positional: list[str] = field(default_factory=list)
    #: Whether these are the arguments of the very call that made the saved module.
    is_exact: bool = False

    def from_file(self, given: Collection[str]) -> dict[str, Any]:
        """Return the plain arguments that the user has not `given`."""
        plain = plain_items(self.values)
        return {name: value for name, value in plain.items() if name not in given}

    def arguments(self, path: Path) -> tuple[list[Any], dict[str, Any]]:
        """Return the positional and the keyword arguments, or refuse if one is still lost."""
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
    """Return the arguments that a checkpoint holds for the constructor of `kind`.

    Args:
        checkpoint: The file's content.
        kind: The class to be made.
        ours: The saved arguments of our base class.
        hparams: The saved hyperparameters. They serve a subclass that did not write the file.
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
    """Tell whether a class's constructor takes this keyword. A subclass may take fewer."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return takes_any or name in parameters


def _from_saved(saved: Mapping[str, Any], lost: Sequence[str]) -> SavedCall:
    """Count as lost each object in the file too, since it has been read as a placeholder."""
    values = plain_items(saved)
    return SavedCall(values, [*lost, *(name for name in saved if name not in values)])


def _is_call_of(kind: type, entry: Mapping[str, Any]) -> bool:
    """Tell whether this class wrote the entry. It may since have a new name or new parameters."""
    has_same_name = entry.get("constructor") == _constructor_of(kind).__qualname__
    has_same_parameters = entry.get("parameters") == list(inspect.signature(kind).parameters)
    return has_same_name or has_same_parameters


def _constructor_of(kind: type) -> Any:
    return kind.__init__  # type: ignore[misc]


def _positional_names(kind: type, count: int) -> list[str]:
    """Name the first `count` positional arguments. Those in `*args` take a base class's names."""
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
