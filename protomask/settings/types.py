"""The types of command-line flags, and a jsonargparse parser with short error messages."""

import re
from datetime import timedelta
from enum import Enum
from types import UnionType
from typing import Any, NoReturn, Union, get_args, get_origin

from jsonargparse import ArgumentParser
from jsonargparse.typing import (
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    restricted_number_type,
)

from protomask.errors import InputError, flag_of, unknown

AtLeastTwo = restricted_number_type("AtLeastTwo", int, (">=", 2))
Share = restricted_number_type("Share", float, [(">=", 0), ("<", 1)])
_ANY_SIGN = [(">=", 0), ("<", 0)]
_DECIMAL_TYPES = {
    int: restricted_number_type("DecimalInt", int, _ANY_SIGN, join="or"),
    float: restricted_number_type("DecimalFloat", float, _ANY_SIGN, join="or"),
}
_WANTED = {
    Share: "a share from 0 to below 1",
    PositiveInt: "a whole number of at least 1",
    AtLeastTwo: "a whole number of at least 2",
    NonNegativeInt: "a whole number of at least 0",
    NonNegativeFloat: "a number of at least 0",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    timedelta: "a duration such as 0:10:00",
}


class Parser(ArgumentParser):
    #: The type hint of each setting, by name.
    hints: dict[str, Any]

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if found := re.match(r"Unrecognized arguments: (-[^ =.]+|\S+)", message, re.IGNORECASE):
            if not found[1].startswith("-"):
                raise InputError(f"Unexpected argument '{found[1]}'. See --help.")
            raise unknown("flag", found[1], map(flag_of, self.hints))
        if found := re.match(r"argument ([\w.-]+).*: expected", message):
            raise InputError(f"{found[1]} needs a value.")
        if found := re.match(r'Parser key "(\w+)"', message):
            raise InputError(f"{flag_of(found[1])} takes {wanted(self.hints[found[1]])}.")
        raise InputError(message)

    def typed(self, name: str, value: Any, source: str) -> Any:
        """Convert the value of the setting `name` to its declared type.

        If that fails, an `InputError` is raised. Its message mentions `source`, which says where
        the value came from, such as a settings file.
        """
        if name not in self.hints:
            raise unknown(f"setting in {source}:", name, self.hints)
        try:
            return self.parse_object({name: value}, defaults=False)[name]
        except InputError:
            raise wrong_value(name, value, self.hints[name], source) from None


def in_decimal(hint: Any) -> Any:
    """Replace `int` and `float` in a type hint with types that are always parsed in base 10.

    Without this, jsonargparse would follow the rules of YAML 1.1. It would read `+010` as the octal
    number 8, and `1:30` as the base-60 number 90.
    """
    if get_origin(hint) in (Union, UnionType):
        return Union[tuple(map(in_decimal, get_args(hint)))]  # noqa: UP007
    return _DECIMAL_TYPES.get(hint, hint)


def wrong_value(name: str, value: Any, hint: Any, source: str) -> InputError:
    return InputError(f"In {source}, {name} takes {wanted(hint)}, not {value}.")


def wanted(hint: Any) -> str:
    if isinstance(hint, str | int):  # This is one of a Literal's values.
        return str(hint)
    if isinstance(hint, type) and issubclass(hint, Enum):
        return f"a name such as {next(iter(hint)).name}"
    if get_origin(hint) is dict:
        key, item = map(wanted, get_args(hint))
        return f"a mapping from {key} to {item}"
    options = [wanted(part) for part in get_args(hint) if part is not type(None)]
    return _WANTED.get(hint) or " or ".join(dict.fromkeys(options)) or "text"


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
