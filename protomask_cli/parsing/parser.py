"""Build a command's parser from its `run` function.

The function's signature defines the flags and the YAML keys. Its docstring provides the help.
"""

import argparse
import dataclasses
import inspect
import json
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, get_args, get_origin, get_type_hints

import docstring_parser
from jsonargparse import ActionYesNo

from protomask.errors import InputError, flag_of, warn
from protomask.own_code import names_code
from protomask.reports.text import to_yaml
from protomask.settings.types import Parser, as_list, in_decimal, wrong_value
from protomask_cli.parsing.recipes import merge, nested, read_recipe

_TEXT = (str, str | None)
#: These flags take one dataset. Repeating one is an error, because the user may expect the datasets
#: to be combined.
_SETS = ("train", "val", "id", "val_id", "val_ood", "outliers")


class Settings(dict[str, Any]):
    """A dict of all of a command's settings by name, to be saved with the command's results.

    A command receives this dict by declaring a parameter called `recorded`.

    Settings that name Python code are cleared: `plugin` becomes `[]`, and an `arch` such as
    `model.py:Net` becomes None. Otherwise the saved settings could not be loaded again, because
    `--config` refuses a file that names code.
    """

    def __init__(
        self, values: dict[str, Any], typed: Collection[str], given: Collection[str]
    ) -> None:
        code = {"arch": None} if names_code(values.get("arch")) else {}
        super().__init__(values | code | ({"plugin": []} if "plugin" in values else {}))
        #: `typed` names the settings given as flags. `given` also includes those from files.
        self.typed, self.given = typed, given

    def unused(self, why: str, *names: str) -> None:
        """Warn that the flags in `names` have no effect, and give `why` as the reason.

        Only flags that the user gave on the command line get a warning.
        """
        for name in names:
            if name in self.typed:
                warn(f"{flag_of(name, False if self[name] is False else None)} is not used: {why}.")


def parse(command: Callable[..., Any], program: str, arguments: Sequence[str]) -> dict[str, Any]:
    """Parse command-line arguments, and return the keyword arguments for the function `command`.

    The flags are derived from the parameters of `command`:

    - An ordinary parameter becomes one flag.
    - A dataclass parameter becomes one flag per field.
    - A parameter before the `*` in the signature also receives the positional arguments.

    Settings can come from `--config` files too. Later files override earlier ones, and flags
    override all files. `program` is the name to show in the help.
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
    arguments = _with_negative_numbers_joined(arguments)
    keyed = _add_keys(parser, arguments)
    flags = {k: v for k, v in vars(parser.parse_args(arguments, defaults=False)).items() if v != []}
    is_printed, given = flags.pop("print_config", False), dict[str, Any]()
    for file in flags.pop("config", []):
        merge(given, _settings_in(file, parser))
    for change in [flags, *keyed]:
        merge(given, change)
    # The round trip through JSON leaves only plain numbers, strings, lists and dicts.
    values = json.loads(json.dumps(values | given))
    called = {name: values[name] for name in own}
    for name, group in groups.items():
        called[name] = group(**{key: values[key] for key in get_type_hints(group)})
    if is_printed:
        print(to_yaml(values), end="")
        raise SystemExit(0)
    if "recorded" in parameters:
        called["recorded"] = Settings(values, set(flags).union(*keyed), given)
    return called


def _parser(
    command: Any, program: str, groups: Any, defaults: dict[str, Any], hints: dict[str, Any]
) -> Parser:
    loose = inspect.getfullargspec(command).args
    parser = Parser(
        prog=program,
        usage="%(prog)s [options]" + "".join(f" [{name.upper()} ...]" for name in loose),
        description=inspect.cleandoc(command.__doc__).partition("\n\nArgs:")[0],
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.hints = {name: hints[name] for name in defaults}
    owners = [command, *(kind for group in groups for kind in group.__mro__)]
    entries = [entry for each in owners for entry in docstring_parser.parse(each.__doc__).params]
    helps = {entry.arg_name: str(entry.description) for entry in entries}
    for name, default in defaults.items():
        hint, flag, text = hints[name], flag_of(name), helps[name]
        # Text is given no type, so that it is never read as YAML.
        form: dict[str, Any] = {} if hint in _TEXT else {"type": in_decimal(hint)}
        if name in _SETS and hint in _TEXT:
            form = {"action": _Once}
        elif hint is bool:
            form = {"action": ActionYesNo(no_prefix="no-"), "default": argparse.SUPPRESS}
        elif get_origin(hint) is dict:
            flag, form = f"{flag}.KEY", {"metavar": "VALUE"}
        elif get_origin(hint) in (list, Sequence):
            (item,) = get_args(hint)
            form = {"nargs": "+"} | (
                {"action": "extend"} if item is str else {"type": in_decimal(item)}
            )
        if name in loose:
            parser.add_argument(
                name, help=argparse.SUPPRESS, nargs="*", action="extend", default=[]
            )
        if default:
            shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
            text += f" (default: {'on' if default is True else shown})"
        parser.add_argument(flag, help=text, **form)
    parser.add_argument(
        "--config",
        action="append",
        help="A YAML file with any of the settings above, or the name of a recipe in configs/. "
        "Later files override earlier ones, and flags override all files.",
    )
    parser.add_argument(
        "--print-config", action="store_true", help="Print all settings as YAML, and exit."
    )
    return parser


class _Once(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, text: Any, flag: Any = None) -> None:
        if (first := getattr(namespace, self.dest, text)) != text:
            raise InputError(f"{flag} takes one set, but is given both {first} and {text}.")
        setattr(namespace, self.dest, text)


def _with_negative_numbers_joined(arguments: Sequence[str]) -> list[str]:
    """Rewrite arguments such as `--threshold -1e-5` as `--threshold=-1e-5`.

    Otherwise, argparse would mistake the value `-1e-5` for a flag.
    """
    joined: list[str] = []
    for word in arguments:
        follows_flag = bool(joined) and re.fullmatch(r"--[\w.-]+", joined[-1])
        if follows_flag and re.fullmatch(r"-[\d.]+[eE][-+]?\d+", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _add_keys(parser: Parser, arguments: Sequence[str]) -> list[dict[str, Any]]:
    """Make the parser accept the dotted flags in `arguments`, such as `--trainer.devices`.

    Return an empty list, to which the parser will later append one dict per dotted flag that it
    reads. For example, parsing `--trainer.devices 2` appends `{"trainer": {"devices": 2}}`.
    """
    changes = []

    class SetKey(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, text: Any, flag: Any = None) -> None:
            changes.append(nested(flag, text))

    if found := re.search(r"(--\w+\.\S+)\n\[?[\d.]+,?\n\d*\.\d", "\n".join(arguments)):
        raise InputError(f"{found[1]} takes one word. Quote a list: '[0.4, 0.5, 0.6]'.")
    for flag in {word.partition("=")[0] for word in arguments if re.match(r"--\w+\.\w", word)}:
        if get_origin(parser.hints.get(flag[2:].partition(".")[0])) is dict:
            parser.add_argument(flag, action=SetKey, help=argparse.SUPPRESS)
    return changes


def _settings_in(file: str, parser: Parser) -> dict[str, Any]:
    """Read a YAML settings file into a dict, and convert each value to the type of its flag."""
    settings, texts = read_recipe(file)
    for name, value in settings.items():
        hint, text = parser.hints.get(name), texts[name]
        if (name == "plugin" and value) or (name == "arch" and names_code(value)):
            raise InputError(f"A settings file may not name code, as {file} does. Use --{name}.")
        if get_origin(hint) in (list, Sequence):
            named = isinstance(text, dict) and [f"{key}={source}" for key, source in text.items()]
            items = [] if value is None else named or list(map(str, as_list(text)))
            settings[name] = items and parser.typed(name, items, file)
        # YAML mappings are checked here, and not by jsonargparse. That library imports any class
        # that a mapping names, which would let a settings file run code.
        elif get_origin(hint) is dict or isinstance(text, dict | list):
            if not (get_origin(hint) is dict and isinstance(value, dict)):
                raise wrong_value(name, text, hint, file)
        elif value is not None or type(None) not in get_args(hint):
            settings[name] = parser.typed(name, text, file)
    return settings
