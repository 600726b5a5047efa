"""Turning `trainer` settings into the Trainer's arguments.

A setting may name only Lightning's own classes, so that a settings file cannot run other code.
"""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from lightning import Trainer
from lightning.pytorch import accelerators, callbacks, loggers, plugins, profilers, strategies
from lightning.pytorch.plugins import environments

from protomask.errors import InputError, explained, unknown
from protomask.settings.types import Parser, wrong_value

_TIME = re.compile(r"[-+]?[\d_]+(:[\d_.]+)+")
#: For each argument that takes objects, the modules that hold their classes.
_HOMES = {
    "logger": [loggers],
    "callbacks": [callbacks],
    "plugins": [plugins, environments],
    "profiler": [profilers],
    "strategy": [strategies],
    "accelerator": [accelerators],
}


def trainer_arguments(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return the Trainer's arguments, with the classes that the settings name built.

    A logger that is built here writes in `folder`, unless its settings say where.
    """
    arguments = {}
    for name, value in settings.items():
        if name in _HOMES:
            arguments[name] = _built(name, value, folder)
        else:
            arguments[name] = plain_setting(name, value)
    return arguments


def is_object(value: Any) -> bool:
    """Tell whether a value is a Python object that a settings file could not hold."""
    return not isinstance(value, str | int | float | list | dict | None)


def plain_setting(name: str, value: Any) -> Any:
    """Return the value as the type that the Trainer's signature gives it."""
    parameters = inspect.signature(Trainer).parameters
    if name not in parameters:
        raise unknown("Trainer setting", name, parameters)
    if is_object(value):
        return value
    hint = parameters[name].annotation
    if isinstance(value, str) and _TIME.fullmatch(value):
        # jsonargparse would read a time as a number in base 60.
        if str not in get_args(hint):
            raise wrong_value(name, value, hint, "trainer")
        return value
    parser = Parser()
    parser.hints = {name: hint}
    parser.add_argument(f"--{name}", type=hint)
    return parser.typed(name, value, "trainer")


def _built(name: str, value: Any, folder: Path) -> Any:
    """Build the objects that a setting names.

    A class is given by its name or its path, or by a dict with `class_path` and `init_args`.
    """
    if isinstance(value, list):
        return [_built(name, item, folder) for item in value]
    if not _names_a_class(name, value):
        return value
    arguments = dict(value) if isinstance(value, dict) else {"class_path": value}
    kind = _class_at(str(arguments.pop("class_path", None)), name)
    title = kind.__name__
    with explained(f"Cannot build {title} for trainer.{name}", Exception):
        for group in ("init_args", "dict_kwargs"):
            arguments |= arguments.pop(group, None) or {}
        if "save_dir" in inspect.signature(kind).parameters:
            arguments.setdefault("save_dir", str(folder))
        try:
            return kind(**arguments)
        except ModuleNotFoundError as error:  # A logger may need a package of its own.
            raise InputError(f"{title} needs a package that is not installed. {error}") from None


def _names_a_class(name: str, value: Any) -> bool:
    if is_object(value) or not value or (name, value) == ("logger", True):
        return False
    # The Trainer itself understands words such as `simple`, `ddp` and `cpu`.
    is_word = isinstance(value, str) and value.islower()
    return not (is_word and name in ("profiler", "strategy", "accelerator"))


def _class_at(path: str, name: str) -> type:
    """Return the class of Lightning's that `path` names for the Trainer's argument `name`."""
    package, _, title = path.rpartition(".")
    if package.partition(".")[0] not in ("", "lightning", "pytorch_lightning"):
        raise InputError(f"trainer.{name} may name only Lightning's own classes, not {path}.")
    classes: dict[str, type] = {}
    for home in _HOMES[name]:
        classes.update(inspect.getmembers(home, inspect.isclass))
    if title not in classes or title == "LambdaCallback":  # Its arguments are code.
        raise unknown(f"class_path of trainer.{name}", title, classes.keys() - {title})
    return classes[title]
