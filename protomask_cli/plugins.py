"""Running the user's files that register detectors."""

import importlib
import importlib.util
import sys
from collections.abc import Iterable
from pathlib import Path

from protomask.errors import InputError


def load_plugins(names: Iterable[str]) -> None:
    for name in names:
        path = Path(name).expanduser()
        if path.suffix == ".py" and path.is_file():
            spec = importlib.util.spec_from_file_location(f"protomask_plugin_{path.stem}", path)
            assert spec is not None and spec.loader is not None
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        elif name.replace(".", "").isidentifier() and importlib.util.find_spec(name.split(".")[0]):
            importlib.import_module(name)
        else:
            raise InputError(f"The plugin '{name}' is neither a Python file nor a module.")
