"""A command's signature is its flags and its YAML, and its docstring is their help."""

import argparse
import dataclasses
import inspect
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn, get_type_hints

import docstring_parser

from protomask.errors import InputError, flag_of, unknown, warn
from protomask.own_code import names_code
from protomask.reports.settings import to_yaml
from protomask_cli.parsing.recipes import key_of, merge, nested, parse_yaml, read_recipes
from protomask_cli.parsing.values import choices_in, kinds_in, typed


class Settings(dict[str, Any]):
    """A parameter of this type is handed every setting by name, to be written down with the run.

    Code to run is left out, since a settings file may not name any.
    """

    def __init__(
        self, values: dict[str, Any], typed: Collection[str], given: Collection[str]
    ) -> None:
        code = {"arch": None} if names_code(values.get("arch")) else {}
        super().__init__(values | code | ({"plugin": []} if "plugin" in values else {}))
        #: Those that were given as flags, and those given as flags or in files.
        self.typed, self.given = typed, given

    def unused(self, why: str, *names: str) -> None:
        """No flag is passed over silently."""
        for name in names:
            if name in self.typed:
                warn(f"{flag_of(name, False if self[name] is False else None)} is not used: {why}.")


def parse(command: Callable[..., Any], program: str, arguments: Sequence[str]) -> dict[str, Any]:
    """The arguments to call `command` with.

    A dataclass among its parameters stands for that class's fields, as flags. A parameter before
    the `*` takes the words that follow no flag.
    """
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        n: p.annotation for n, p in parameters.items() if dataclasses.is_dataclass(p.annotation)
    }
    own = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    values, hints = dict(own), get_type_hints(command)
    for group in groups.values():
        values |= vars(group())
        hints |= get_type_hints(group)

    parser = _parser(command, program, groups.values(), values, hints)
    parsed, strangers = parser.parse_known_intermixed_args(_with_keys_in_values(arguments))
    for word in strangers:
        if not word.startswith("-"):
            raise InputError(f"Unexpected argument '{word}'. See --help.")
        raise unknown(
            "flag", re.split("[=.]", word)[0], re.findall(r"  (--[\w.-]+)", parser.format_help())
        )
    flags = {name: value for name, value in vars(parsed).items() if value not in (None, [])}
    given, is_printed = (
        read_recipes(flags.pop("config", []), {name: hints[name] for name in values}),
        flags.pop("print_config"),
    )
    for name, value in flags.items():
        for change in map(_mapping, value) if dict in kinds_in(hints[name]) else [value]:
            merge(given, {name: change})
    values = {name: typed(name, value, hints[name]) for name, value in (values | given).items()}

    called = {name: values[name] for name in own}
    for name, group in groups.items():
        called[name] = group(**{key: values[key] for key in get_type_hints(group)})
    if is_printed:
        print(to_yaml(values), end="")
        raise SystemExit(0)
    if "recorded" in parameters:
        called["recorded"] = Settings(values, flags, given)
    return called


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(re.sub(r"argument ([\w-]+).*: expected .*", r"\1 needs a value.", message))


def _parser(
    command: Any, program: str, groups: Any, defaults: dict[str, Any], hints: dict[str, Any]
) -> _Parser:
    loose = inspect.getfullargspec(command).args
    parser = _Parser(
        program,
        usage="%(prog)s [options]" + "".join(f" [{name.upper()} ...]" for name in loose),
        description=inspect.cleandoc(command.__doc__).partition("\n\nArgs:")[0],
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    owners = [command, *(kind for group in groups for kind in group.__mro__)]
    entries = [entry for each in owners for entry in docstring_parser.parse(each.__doc__).params]
    helps = {entry.arg_name: str(entry.description) for entry in entries}
    for name, default in defaults.items():
        kinds, flag, text = kinds_in(hints[name]), flag_of(name), helps[name]
        form: dict[str, Any] = {"metavar": "|".join(choices_in(kinds)) or None}
        if name in loose:
            parser.add_argument(name, nargs="*", action="extend", help=argparse.SUPPRESS)
        if bool in kinds:
            form = {"action": argparse.BooleanOptionalAction}
        elif dict in kinds:
            flag, form = f"{flag}.KEY", {"action": "append", "dest": name, "metavar": "VALUE"}
        elif list in kinds:
            form |= {"action": "extend", "nargs": "+"}
        if default:
            shown = " ".join(map(str, default)) if list in kinds else default
            text += f" (default: {'on' if default is True else shown})"
        parser.add_argument(flag, help=text, **form)
    parser.add_argument("--config", action="append", help="YAML of any settings above; repeatable")
    parser.add_argument("--print-config", action="store_true", help="print the settings and stop")
    return parser


def _with_keys_in_values(arguments: Sequence[str]) -> list[str]:
    """`--trainer.max_steps 5` becomes `--trainer.KEY=max_steps=5`, and `_` in a flag `-`."""
    words, result = list(arguments), []
    while words and words[0] != "--":
        word = words.pop(0)
        if found := re.fullmatch(r"(--[\w-]+)(\.[^=]+)?(=.*)?", word, re.DOTALL):
            flag, key, value = found.groups("")
            if key and not (value or words):
                raise InputError(f"{word} needs a value.")
            if key and re.match(r"\[?[\d.]+,?\n\d*\.\d", "\n".join(words[:2])):
                raise InputError(f"{word} takes one word. Quote a list: '[0.4, 0.5, 0.6]'.")
            word = flag.replace("_", "-") + value
            if key:
                word = f"{flag}.KEY={key[1:]}{value or '=' + words.pop(0)}"
        result.append(word)
    return result + words


def _mapping(text: str) -> Any:
    key, _, value = text.partition("=")
    return nested(key_of(key).split("."), parse_yaml(value, f"the value of {key}"))
