"""From plain `trainer` settings to the Trainer's arguments. They name only Lightning's classes."""

import inspect
import re
from pathlib import Path
from typing import Any, get_args

from lightning import Trainer
from lightning.pytorch import accelerators, callbacks, loggers, plugins, profilers, strategies
from lightning.pytorch.plugins import environments

from protomask.errors import InputError, explained, unknown
from protomask_cli.parsing.types import Parser, wrong_value

_TIME = re.compile(r"[-+]?[\d_]+(:[\d_.]+)+")
#: By argument that takes objects, where their classes are.
_HOMES = {
    "logger": [loggers],
    "callbacks": [callbacks],
    "plugins": [plugins, environments],
    "profiler": [profilers],
    "strategy": [strategies],
    "accelerator": [accelerators],
}


def trainer_arguments(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A logger writes in the `folder`, unless it is told where."""
    return {
        name: _built(name, value, folder) if name in _HOMES else plain_setting(name, value)
        for name, value in settings.items()
    }


def plain_setting(name: str, value: Any) -> Any:
    """Return the value as the type that the Trainer's signature gives it."""
    hint = inspect.signature(Trainer).parameters[name].annotation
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
    """A class is its name or path, or has that as `class_path` beside its `init_args`."""
    if isinstance(value, list):
        return [_built(name, item, folder) for item in value]
    is_word = isinstance(value, str) and value.islower()
    is_own_word = is_word and name in ("profiler", "strategy", "accelerator")
    if is_own_word or not value or (name, value) == ("logger", True):
        return value
    arguments = dict(value) if isinstance(value, dict) else {"class_path": value}
    path = str(arguments.pop("class_path", None))
    package, _, title = path.rpartition(".")
    kinds = {k: v for home in _HOMES[name] for k, v in vars(home).items() if inspect.isclass(v)}
    if package.partition(".")[0] not in ("", "lightning", "pytorch_lightning"):
        raise InputError(f"trainer.{name} may name only Lightning's own classes, not {path}.")
    if title not in kinds or title == "LambdaCallback":  # whose arguments are code
        raise unknown(f"class_path of trainer.{name}", title, kinds.keys() - {title})
    with explained(f"Cannot build {title} for trainer.{name}", Exception):
        for group in ("init_args", "dict_kwargs"):
            arguments |= arguments.pop(group, None) or {}
        if "save_dir" in inspect.signature(kinds[title]).parameters:
            arguments.setdefault("save_dir", str(folder))
        try:
            return kinds[title](**arguments)
        except ModuleNotFoundError as error:  # of a logger's own package
            raise InputError(f"{title} needs a package that is not installed. {error}") from None
