"""Convert the `trainer` settings from flags and YAML files to arguments for Lightning's Trainer.

A setting may name only Lightning's own classes, so that a settings file cannot run other code.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from lightning import Trainer
from lightning.pytorch import accelerators, callbacks, loggers, plugins, profilers, strategies
from lightning.pytorch.plugins import environments

from lightning_modules.trainer.signatures import (
    TIME,
    alternatives,
    argument_types,
    converted,
    type_name,
)
from protomask.errors import InputError, explained, unknown
from protomask.settings.types import Parser, wrong_value

#: For each Trainer argument that takes objects, the Lightning modules that define their classes.
_HOMES = {
    "logger": [loggers],
    "callbacks": [callbacks],
    "plugins": [plugins, environments],
    "profiler": [profilers],
    "strategy": [strategies],
    "accelerator": [accelerators],
}
#: The base classes that appear as argument types of other classes, such as strategies. Each maps to
#: the key in `_HOMES` under which its subclasses are found.
_BASES = {
    "Accelerator": "accelerator",
    "CheckpointIO": "plugins",
    "ClusterEnvironment": "plugins",
    "Precision": "plugins",
    "XLACheckpointIO": "plugins",
    "XLAPrecision": "plugins",
}


def trainer_arguments(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Convert the user's `trainer` settings to keyword arguments for Lightning's Trainer.

    Where the settings name a class, such as a callback or a logger, an instance is created. A
    logger's `save_dir` defaults to `folder`.
    """
    arguments = {}
    for name, value in settings.items():
        if name in _HOMES:
            arguments[name] = _built(name, value, folder)
        else:
            arguments[name] = plain_setting(name, value)
    return arguments


def is_object(value: Any) -> bool:
    """Return whether a value is something other than a string, number, list, dict or None."""
    return not isinstance(value, str | int | float | list | dict | None)


def holds_object(value: Any) -> bool:
    """Return whether a value is or contains a Python object that a YAML file could not store."""
    if isinstance(value, dict):
        return any(map(holds_object, value.values()))
    if isinstance(value, list):
        return any(map(holds_object, value))
    return is_object(value)


def plain_setting(name: str, value: Any) -> Any:
    """Convert `value` to the type that Lightning's Trainer declares for its argument `name`."""
    parameters = inspect.signature(Trainer).parameters
    if name not in parameters:
        raise unknown("Trainer setting", name, parameters)
    if is_object(value):
        return value
    hint = parameters[name].annotation
    if isinstance(value, str) and TIME.fullmatch(value):
        # jsonargparse would read a time as a number in base 60.
        if str not in get_args(hint):
            raise wrong_value(name, value, hint, "trainer")
        return value
    parser = Parser()
    parser.hints = {name: hint}
    parser.add_argument(f"--{name}", type=hint)
    return parser.typed(name, value, "trainer")


def _built(name: str, value: Any, folder: Path) -> Any:
    """Create the objects that `value` describes, for the Trainer argument `name`.

    An object is described by a class name such as `CSVLogger`, by an import path, or by a dict with
    `class_path` and `init_args`. `value` may also be a list of these. Any other value is returned
    unchanged.

    A logger's `save_dir` defaults to `folder`.
    """
    if isinstance(value, list):
        return [_built(name, item, folder) for item in value]
    if not _names_a_class(name, value):
        return value
    arguments = dict(value) if isinstance(value, dict) else {"class_path": value}
    if "class_path" not in arguments:
        raise InputError(
            f"trainer.{name} is given arguments, but no class. Name the class before them, as in "
            "--trainer.profiler SimpleProfiler --trainer.profiler.filename times."
        )
    kind = _class_at(str(arguments.pop("class_path")), name)
    title = kind.__name__
    with explained(f"Cannot build {title} for trainer.{name}", Exception):
        for group in ("init_args", "dict_kwargs"):
            arguments |= arguments.pop(group, None) or {}
        if "save_dir" in inspect.signature(kind).parameters:
            arguments.setdefault("save_dir", str(folder))
        try:
            return _instance(kind, arguments, folder)
        except ModuleNotFoundError as error:  # A logger may need a package of its own.
            raise InputError(f"{title} needs a package that is not installed. {error}") from None


def _instance(kind: type, arguments: Mapping[str, Any], folder: Path) -> Any:
    """Instantiate the class `kind`, after converting each argument to its declared type."""
    types = argument_types(kind)
    typed = {
        name: _argument(name, value, types.get(name, Any), kind.__name__, folder)
        for name, value in arguments.items()
    }
    return kind(**typed)


def _argument(name: str, value: Any, hint: Any, owner: str, folder: Path) -> Any:
    """Convert `value` to the type `hint`, for the constructor argument `name` of class `owner`.

    `value` comes from the user's Trainer settings, and may describe an object to create. For
    example, a dict becomes a dataclass instance if `hint` is a dataclass, and the string
    `"SLURMEnvironment"` becomes an instance of that class if `hint` is `ClusterEnvironment`.
    """
    if value is None or holds_object(value):
        return value
    for option in alternatives(hint):
        if type_name(option) in _BASES:
            return _nested_object(name, value, type_name(option), owner, folder)
        if (
            isinstance(option, type)
            and dataclasses.is_dataclass(option)
            and isinstance(value, dict)
        ):
            return _instance(option, value, folder)
    return converted(name, value, hint, owner)


def _nested_object(name: str, value: Any, base: str, owner: str, folder: Path) -> Any:
    built = _built(_BASES[base], value, folder)
    if base not in map(type_name, type(built).__mro__):
        raise InputError(
            f"In {owner}, {name} takes one of Lightning's {base} classes, not {value}."
        )
    return built


def _names_a_class(name: str, value: Any) -> bool:
    if is_object(value) or not value or (name, value) == ("logger", True):
        return False
    # The Trainer itself understands words such as `simple`, `ddp` and `cpu`.
    is_word = isinstance(value, str) and value.islower()
    return not (is_word and name in ("profiler", "strategy", "accelerator"))


def _class_at(path: str, name: str) -> type:
    """Look up a Lightning class by `path`, which is its name or its import path.

    The class must suit the Trainer argument `name`. For example, if `name` is `logger`, anything
    other than one of Lightning's loggers raises an error.
    """
    package, _, title = path.rpartition(".")
    if package.partition(".")[0] not in ("", "lightning", "pytorch_lightning"):
        raise InputError(f"trainer.{name} may name only Lightning's own classes, not {path}.")
    classes: dict[str, type] = {}
    for home in _HOMES[name]:
        classes.update(inspect.getmembers(home, inspect.isclass))
    # LambdaCallback is excluded, because its arguments are functions.
    if title not in classes or title == "LambdaCallback":
        raise unknown(f"class_path of trainer.{name}", title, classes.keys() - {title})
    return classes[title]
