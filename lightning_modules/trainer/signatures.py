"""Convert the plain values of a settings file to the types in a class's signature.

If a type allows it, jsonargparse imports any class or function that a value names. It is therefore
only ever given types that hold plain data.
"""

import inspect
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from enum import Enum
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, ForwardRef, Literal, Union, get_args, get_origin

import torch

from protomask.errors import InputError
from protomask.settings.types import Parser, wrong_value

TIME = re.compile(r"[-+]?[\d_]+(:[\d_.]+)+")
_SCALARS = (str, int, float, bool, NoneType, Path, timedelta)
_CONTAINERS = (list, tuple, set, dict, Sequence, Mapping)


def argument_types(kind: type) -> dict[str, Any]:
    """Return the type annotation of each constructor argument of the class `kind`, by name.

    If the constructor takes `**kwargs`, the arguments of its base classes are included.
    """
    types: dict[str, Any] = {}
    for base in kind.__mro__:
        if "__init__" not in vars(base):
            continue
        _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
        for parameter in parameters:
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                types.setdefault(parameter.name, parameter.annotation)
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    return types


def alternatives(hint: Any) -> tuple[Any, ...]:
    """Return the member types if the annotation `hint` is a union, and `(hint,)` otherwise."""
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def type_name(hint: Any) -> str:
    """Return the name of a type annotation, which may be a forward reference in quotes."""
    return hint.__forward_arg__ if isinstance(hint, ForwardRef) else getattr(hint, "__name__", "")


def converted(name: str, value: Any, hint: Any, owner: str) -> Any:
    """Convert a value from a settings file to the type `hint`, without importing any code.

    `name` and `owner` are the names of the argument and its class, for error messages.
    """
    options = alternatives(hint)
    if _names_a_class(value):
        raise _code_refused(name, owner)
    if value is None or any(_takes_as_it_is(option, value) for option in options):
        return value
    if torch.dtype in options:
        return _dtype(name, value, owner)

    plain = [option for option in options if _is_plain(option)]
    if not set(plain) - {NoneType}:
        raise _code_refused(name, owner)
    usable = plain
    if isinstance(value, str) and TIME.fullmatch(value):
        # jsonargparse would read a time as a number in base 60.
        usable = [option for option in plain if option is timedelta]
    if not usable:
        raise wrong_value(name, value, Union[tuple(plain)], owner)  # noqa: UP007
    parser = Parser()
    parser.hints = {name: Union[tuple(usable)]}  # noqa: UP007
    parser.add_argument(f"--{name}", type=parser.hints[name])
    return parser.typed(name, value, owner)


def _takes_as_it_is(hint: Any, value: Any) -> bool:
    """Return whether `value` can be passed for the type `hint` without any conversion."""
    if hint in (Any, object, inspect.Parameter.empty) or isinstance(hint, str):
        return True
    if get_origin(hint) in (dict, Mapping) and get_args(hint)[1] is Any:
        return isinstance(value, dict)
    return hint is str and isinstance(value, str)


def _is_plain(hint: Any) -> bool:
    """Return whether jsonargparse can parse a value of the type `hint` without importing code."""
    origin = get_origin(hint)
    if origin in (*_CONTAINERS, Union, UnionType):
        return all(map(_is_plain, get_args(hint)))
    is_enum = isinstance(hint, type) and issubclass(hint, Enum)
    return origin is Literal or is_enum or hint in _SCALARS


def _names_a_class(value: Any) -> bool:
    if isinstance(value, dict):
        return "class_path" in value or any(map(_names_a_class, value.values()))
    return isinstance(value, list) and any(map(_names_a_class, value))


def _dtype(name: str, value: Any, owner: str) -> torch.dtype:
    dtype = vars(torch).get(str(value).removeprefix("torch."))
    if not isinstance(dtype, torch.dtype):
        raise InputError(f"In {owner}, {name} takes a dtype such as torch.float16, not {value}.")
    return dtype


def _code_refused(name: str, owner: str) -> InputError:
    return InputError(
        f"In {owner}, {name} would need a Python object, but settings may name only Lightning's "
        f"own classes. Build {owner} in Python, and give it to lightning_modules.train(trainer=)."
    )
