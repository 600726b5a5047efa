"""The ways in which a flag may be written, respelt as the one that jsonargparse reads.

It would take neither `--list a b` beside `--list c`, nor a bare `--[no-]switch` before a file name,
and it lets a later file win over an earlier flag.
"""

import json
import os
import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any, Literal, NamedTuple, get_args, get_origin

from protomask.errors import InputError, flag_of, unknown
from protomask_cli.parsing.recipes import key_of, merge, nested, parse_yaml, read_recipes

_NUMBER_IN_A_LIST = re.compile(r"\[?-?\d*\.?\d+[,\]]?")


class Respelt(NamedTuple):
    arguments: list[str]
    #: Texts and mappings. jsonargparse would read `null` as no value, and import a `class_path`.
    verbatim: dict[str, Any]
    #: The settings that were given as flags; and those given as flags or in files.
    typed: set[str]
    given: set[str]


def respelt(arguments: Sequence[str], flags: Mapping[str, Any], loose: str | None) -> Respelt:
    words, bare, files, given = list(arguments), list[str](), list[str](), dict[str, Any]()
    printing = []
    while words:
        word = words.pop(0)
        if word == "--":
            bare, words = bare + words, []
        elif not _is_flag(word):
            bare.append(word)
        elif key_of(word.lstrip("-")) == "print_config":
            printing = ["--print-config"]
        elif key_of(word.lstrip("-")).partition("=")[0] == "config":
            files += _values(word, words, many=False)
        else:
            _read_flag(word, words, flags, given)
    if bare and loose is None:
        raise InputError(f"Unexpected argument '{bare[0]}'. See --help.")
    settings = read_recipes(files, flags)
    for name, value in (given | ({loose: bare} if loose and bare else {})).items():
        for change in value if dict in kinds_in(flags[name]) else [value]:
            merge(settings, {name: change})
    settings = {name: _tidied(value, kinds_in(flags[name])) for name, value in settings.items()}
    verbatim = {k: v for k, v in settings.items() if _is_verbatim(v, kinds_in(flags[k]))}
    typed = {name: value for name, value in settings.items() if name not in verbatim}
    config = f"--config={json.dumps(typed, default=str)}"
    return Respelt([config, *printing], verbatim, set(given), set(settings))


def kinds_in(hint: Any) -> list[Any]:
    """A type, its container and all that it is made of."""
    inner = () if get_origin(hint) is Literal else get_args(hint)
    container = list if get_origin(hint) is Sequence else get_origin(hint)
    return [hint, container, *(kind for part in inner for kind in kinds_in(part))]


def _read_flag(word: str, words: list[str], flags: Mapping[str, Any], into: dict[str, Any]) -> None:
    flag, equals, attached = word.partition("=")
    name, *keys = key_of(flag.lstrip("-")).split(".")
    switch, kinds = name.removeprefix("no_"), kinds_in(flags.get(name))
    if flags.get(switch) is bool and not keys:
        if not equals and words and words[0].lower() in ("true", "false"):
            attached = words.pop(0)
        value = parse_yaml(attached, flag) if attached else True
        into[switch] = value if name == switch else not value
    elif dict in kinds:
        [text] = _values(word, words, many=False)
        _refuse_a_split_list(flag, text, words)
        into.setdefault(name, []).append(nested(keys, parse_yaml(text, flag)))
    elif name not in flags or keys:
        raise unknown("flag", flag, map(flag_of, ["config", "print_config", *flags]))
    elif list in kinds:
        values = _values(word, words, many=True)
        bracketed = len(values) == 1 and re.fullmatch(r"\[.*\]", values[0])
        into[name] = into.get(name, []) + (parse_yaml(values[0], flag) if bracketed else values)
    else:
        into[name] = _values(word, words, many=False)[0]


def _values(word: str, words: list[str], many: bool) -> list[str]:
    flag, equals, attached = word.partition("=")
    values = [attached] if equals else []
    while words and not _is_flag(words[0]) and (many or not values):
        values.append(words.pop(0))
    if not values:
        raise InputError(f"{flag} needs a value.")
    return values


def _refuse_a_split_list(flag: str, text: str, following: list[str]) -> None:
    """A key takes one word, so further numbers would be taken for the names of files."""
    numbers = list(takewhile(_NUMBER_IN_A_LIST.fullmatch, [text, *following]))
    if len(numbers) > 1 and not os.path.lexists(numbers[1]):
        listed = ", ".join(number.strip("[,]") for number in numbers)
        raise InputError(f"{flag} takes one word. Write a list in quotes: '[{listed}]'.")


def _tidied(value: Any, kinds: list[Any]) -> Any:
    """A lone value as a list, a number as text, and a choice in lower case, where those are due."""
    if list in kinds and value is not None:
        if isinstance(value, dict):  # `ood: {name: source}`
            value = [f"{name}={source}" for name, source in value.items()]
        return [
            _tidied(item, kinds[2:]) for item in (value if isinstance(value, list) else [value])
        ]
    if Literal in kinds:
        return str(value).strip().lower()
    return str(value) if str in kinds and dict not in kinds and type(value) is int else value


def _is_verbatim(value: Any, kinds: list[Any]) -> bool:
    return isinstance(value, dict) if dict in kinds else isinstance(value, str) and str in kinds


def _is_flag(word: str) -> bool:
    return re.match(r"--|-[A-Za-z]", word) is not None
