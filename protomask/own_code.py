"""Import the user's own code: plugins, and networks named as `FILE.py:NAME` or `module:NAME`."""

import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from protomask.errors import InputError, option, reason, unknown

Builder = Callable[[int | None], Any]
_COUNT_NAMES = re.compile(r"(n|nb|num)?_?(classes|class|labels|outputs)|out_(features|dim)")
#: The names of this project's packages that a user's project often uses for its own packages.
_SHARED_NAMES = ("datamodules", "lightning_modules")


def names_code(arch: object) -> bool:
    library, colon, _ = str(arch).rpartition(":")
    return bool(colon) and library not in ("torchvision", "timm")


def load_builder(arch: str) -> Builder:
    """Import the user's model class or function, named as `FILE.py:NAME` or `module:NAME`.

    Return a function `build(num_classes)` that creates a new instance of the model. If
    `num_classes` is None, the model gets its default number of classes.
    """
    place, _, name = arch.rpartition(":")
    path = Path(place).expanduser()
    folder = path.parent if path.suffix == ".py" else Path()
    if path.suffix == ".py" and not path.is_file():
        raise InputError(f"{option('arch')} names the file {path}, which does not exist.")
    with _users_imports(folder, arch):
        module = _run_file(path) if path.suffix == ".py" else importlib.import_module(place)
    offered = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
    if not callable(getattr(module, name, None)):
        raise unknown(f"class or function in {place}:", name, offered)
    factory = getattr(module, name)
    parameters = inspect.signature(factory).parameters.values()
    count_name = next((p.name for p in parameters if _COUNT_NAMES.fullmatch(p.name)), None)
    needed = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    if set(needed) - {count_name}:
        raise InputError(
            f"{arch} needs the arguments {', '.join(needed)}. Name a function that takes none, or "
            "only the number of classes, which it must call num_classes."
        )

    def build(count: int | None) -> Any:
        count = count or (2 if needed else None)
        with _users_imports(folder, arch):
            return factory(**{count_name: count} if count_name and count else {})

    return build


def load_plugins(names: Iterable[str]) -> None:
    """Run the files or modules that register the user's detectors."""
    for name in names:
        path = Path(name).expanduser()
        if path.suffix == ".py" and path.is_file():
            _run_file(path)
        elif name.replace(".", "").isidentifier() and importlib.util.find_spec(name.split(".")[0]):
            importlib.import_module(name)
        else:
            raise InputError(f"The plugin '{name}' is neither a Python file nor a module.")


def _run_file(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(f"protomask_own_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextmanager
def _users_imports(folder: Path, arch: str) -> Iterator[None]:
    """A context manager that puts `folder` and the working directory on Python's import path.

    This lets the user's model code import its own modules. Any exception raised inside is converted
    to an `InputError`, whose message identifies the model by `arch`.
    """
    places = [str(folder.resolve()), str(Path.cwd())]

    def shared() -> list[str]:
        return [name for name in sys.modules if name.partition(".")[0] in theirs]

    theirs = [name for name in _SHARED_NAMES if PathFinder.find_spec(name, places)]
    ours = {name: sys.modules.pop(name) for name in shared()}
    sys.path[:0] = places
    try:
        yield
    except Exception as error:
        raise InputError(
            f"{option('arch', arch)} fails: {type(error).__name__}: {reason(error)}."
        ) from error
    finally:
        for place in places:
            sys.path.remove(place)
        for name in shared():
            del sys.modules[name]
        sys.modules.update(ours)
