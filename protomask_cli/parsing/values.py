"""From a flag's text, or a file's value, to the type that a signature asks for."""

from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin

from jsonargparse import ArgumentError, ArgumentParser
from jsonargparse.typing import (
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    restricted_number_type,
)

from protomask.errors import InputError, flag_of, unknown

AtLeastTwo = restricted_number_type("AtLeastTwo", int, (">=", 2))
Share = restricted_number_type("Share", float, [(">=", 0), ("<", 1)])
_WANTED = {
    Share: "a share from 0 to below 1",
    PositiveInt: "a whole number of at least 1",
    AtLeastTwo: "a whole number of at least 2",
    NonNegativeInt: "a whole number of at least 0",
    NonNegativeFloat: "a number of at least 0",
    dict: "a mapping",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
}


def as_list(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    return [] if value is None else [value]


def kinds_in(hint: Any) -> list[Any]:
    """A type, its container and all that it is made of."""
    inner = () if get_origin(hint) is Literal else get_args(hint)
    container = list if get_origin(hint) is Sequence else get_origin(hint)
    return [hint, container, *(kind for part in inner for kind in kinds_in(part))]


def choices_in(kinds: list[Any]) -> list[str]:
    return [str(c) for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]


def typed(name: str, value: Any, hint: Any, file: str = "") -> Any:
    kinds = kinds_in(hint)
    if kinds[1] is list:
        if isinstance(value, dict):  # `ood: {name: source}`
            value = [f"{key}={source}" for key, source in value.items()]
        return [typed(name, item, kinds[2], file) for item in as_list(value)]
    # jsonargparse would read the text `null` as no value, and import a mapping's `class_path`.
    if hint in (str, str | None) and type(value) in (str, int):
        return str(value)
    if kinds[1] is dict and isinstance(value, dict):
        return value
    if kinds[1] is Literal:
        value = str(value).strip().lower()
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=hint)
    try:
        value = parser.parse_object({"value": value}).value
        if type(value) in _WANTED and type(value) not in (bool, dict):
            return value.real  # YAML cannot write jsonargparse's subclasses of the numbers
        if value is not None or type(None) in kinds:
            return value
    except ArgumentError:
        if choices := choices_in(kinds):
            raise unknown(f"value of {flag_of(name)}", value, choices) from None
    wanted = next((text for kind, text in _WANTED.items() if kind in kinds), "text")
    raise InputError(
        f"{f'In {file}, {name}' if file else flag_of(name)} takes {wanted}, not {value}."
    )
