"""A command's options dataclass is its flags and its YAML. Later values win, flags last."""

import argparse
import dataclasses
import inspect
import re
from collections import Counter
from collections.abc import Callable, Sequence
from types import UnionType
from typing import Any, Literal, NoReturn, TypeVar, get_args, get_origin

from jsonargparse import ArgumentParser

from protomask.errors import InputError, unknown
from protomask_cli.recipes import parse_yaml, read_recipe, to_yaml

Options = TypeVar("Options")


def option(
    default: Any,
    help: str,
    metavar: str | None = None,
    *,
    least: float | None = None,
    positional: bool = False,
    check: Callable[[Any], None] | None = None,
) -> Any:
    """A field of an options dataclass. For a switch that is on, `help` describes --no-NAME."""
    notes = dict(help=help, metavar=metavar, least=least, positional=positional, check=check)
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=default.copy, metadata=notes)
    return dataclasses.field(default=default, metadata=notes)


def parse(kind: type[Options], program: str, summary: str, arguments: Sequence[str]) -> Options:
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if {"-h", "--help"} & set(arguments):
        print(_help(kind, program, summary), end="")
        raise SystemExit(0)

    flags = _read_flags(fields, arguments)
    print_config = flags.pop("print_config", False)
    values: dict[str, Any] = {}
    for name in flags.pop("config", []):
        recipe = read_recipe(name)
        keys = [_key(str(key)) for key in recipe]
        if len(set(keys)) < len(keys):
            raise InputError(f"{name} sets '{Counter(keys).most_common(1)[0][0]}' twice.")
        for key, value in recipe.items():
            head, *rest = _key(str(key)).split(".")
            if head not in fields:
                raise unknown(f"setting in {name}:", key, fields)
            if head == "plugin" and value:
                raise InputError(
                    f"A settings file may not name code to run, as {name} does. Use --plugin."
                )
            _merge(values, {head: _nest(rest, value)})
    _merge(values, flags)

    options = kind(**{name: _checked(fields[name], v) for name, v in values.items()})
    if print_config:
        print(to_yaml(dataclasses.asdict(options)), end="")  # type: ignore[call-overload]
        raise SystemExit(0)
    return options


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(message)


def _help(kind: Any, program: str, summary: str) -> str:
    """The command's own options come first, then those that it shares."""
    parser = argparse.ArgumentParser(
        program, description=summary, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    fields, defaults = kind.__dataclass_fields__, kind()
    parser.usage = "%(prog)s [options]"
    for name in (name for base in kind.__mro__ for name in inspect.get_annotations(base)):
        notes, default, flag = fields[name].metadata, getattr(defaults, name), _flag(name)
        text = notes["help"].replace("%", "%%")
        if notes["positional"]:
            parser.usage += f" {notes['metavar']}"
            parser.add_argument(name, metavar=notes["metavar"], help=text)
        elif fields[name].type is bool:
            parser.add_argument(
                _flag(f"no_{name}") if default else flag, action="store_true", help=text
            )
        else:
            shown = " ".join(map(str, default)) if isinstance(default, list) else default
            text += f" (default: {shown})" if shown not in (None, "", {}) else ""
            metavar = notes["metavar"] or "|".join(get_args(fields[name].type))
            parser.add_argument(flag, metavar=metavar, help=text)
    parser.add_argument("--config", metavar="FILE", help="YAML of any settings above; repeatable")
    parser.add_argument("--print-config", action="store_true", help="print the settings and stop")
    return parser.format_help()


def _read_flags(
    fields: dict[str, dataclasses.Field[Any]], arguments: Sequence[str]
) -> dict[str, Any]:
    """`--name value`, `--name=value`, `--list a b`, `--[no-]switch` and `--map.key value`."""
    values: dict[str, Any] = {}
    words, loose = list(arguments), list[str]()
    while words:
        word = words.pop(0)
        if word == "--":
            loose, words = loose + words, []
            break
        if not _is_flag(word):
            loose.append(word)
            continue
        flag, equals, attached = word.partition("=")
        name, *keys = _key(flag.lstrip("-")).split(".")
        switch = name.removeprefix("no_")
        if name == "print_config":
            values[name] = True
        elif switch in fields and fields[switch].type is bool and not keys:
            if not equals and words and words[0].lower() in ("true", "false"):
                attached = words.pop(0)
            value = parse_yaml(attached, flag) if attached else True
            values[switch] = value if name == switch else not value
        elif name == "config" or (name in fields and (not keys or _holds(fields[name], dict))):
            many = name != "config" and _holds(fields[name], list)
            given = [attached] if equals else []
            while words and not _is_flag(words[0]) and (many or not given):
                given.append(words.pop(0))
            if not given:
                raise InputError(f"{flag} needs a value.")
            if many or name == "config":
                if len(given) == 1 and re.fullmatch(r"\[.*\]", given[0]):
                    given = parse_yaml(given[0], flag)
                values[name] = values.get(name, []) + given
            else:
                value = parse_yaml(given[0], flag) if _holds(fields[name], dict) else given[0]
                _merge(values, {name: _nest(keys, value)})
        else:
            raise unknown("flag", flag, map(_flag, ["config", "print_config", *fields]))
    for name, field in fields.items():
        if field.metadata["positional"] and loose:
            values[name] = loose[:] if _holds(field, list) else loose[0]
            del loose[: len(loose) if _holds(field, list) else 1]
    if loose:
        raise InputError(f"Unexpected argument '{loose[0]}'. See --help.")
    return values


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    flag, notes = _flag(field.name), field.metadata
    if _holds(field, list) and value is not None:
        if isinstance(value, dict):  # `ood: {name: source}` in YAML
            value = [f"{name}={source}" for name, source in value.items()]
        items = value if isinstance(value, list) else [value]
        value = [_scalar(get_args(field.type)[0], item, flag) for item in items]
    else:
        value = _scalar(field.type, value, flag)
    parser = _Parser()
    parser.add_argument(flag, type=field.type)
    try:
        if value is None and type(None) not in get_args(field.type):
            raise InputError("empty")
        checked = parser.parse_object({field.name: value})[field.name]
    except InputError:
        raise InputError(f"{flag} takes {_wanted(field)}, not {value!r}.") from None
    checked = value if isinstance(value, str | dict) and _holds(field, type(value)) else checked
    if notes["least"] is not None and checked is not None and not checked >= notes["least"]:
        raise InputError(f"{flag} must be at least {notes['least']}, not {checked}.")
    if notes["check"]:
        notes["check"](checked)
    return checked


def _wanted(field: dataclasses.Field[Any]) -> str:
    kinds = (field.type, *get_args(field.type))
    if _holds(field, dict):
        return "a mapping"
    if _holds(field, list):
        return "numbers" if float in kinds else "text"
    names = {int: "a whole number", float: "a number", bool: "true or false"}
    return next((name for kind, name in names.items() if kind in kinds), "text")


def _scalar(kind: Any, value: Any, flag: str) -> Any:
    if get_origin(kind) is Literal:
        if (choice := str(value).strip().lower()) not in get_args(kind):
            raise unknown(f"value of {flag}", value, get_args(kind))
        return choice
    return str(value) if str in (kind, *get_args(kind)) and type(value) is int else value


def _holds(field: dataclasses.Field[Any], container: type) -> bool:
    kinds = get_args(field.type) if isinstance(field.type, UnionType) else [field.type]
    return any((get_origin(kind) or kind) is container for kind in kinds)


def _merge(into: dict[str, Any], new: dict[str, Any]) -> None:
    for key, value in new.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            _merge(into[key], value)
        else:
            into[key] = value


def _nest(keys: list[str], value: Any) -> Any:
    for key in reversed(keys):
        value = {key: value}
    return value


def _is_flag(word: str) -> bool:
    return re.match(r"--|-[A-Za-z]", word) is not None


def _key(name: str) -> str:
    return name.strip().lower().replace("-", "_").replace(" ", "_")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
