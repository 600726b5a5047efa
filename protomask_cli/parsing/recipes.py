"""Finding a command's settings files, and merging them with its flags."""

from pathlib import Path
from typing import Any

from protomask.errors import unknown
from protomask.settings.files import load_yaml, read_settings
from protomask.settings.types import as_list
from protomask.settings.yaml_values import takes_text
from protomask_cli.parsing.trainer_keys import OneKey, merge_arguments


def shipped(folder: str) -> Path:
    """`configs` or `checkpoints`: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "shipped" / folder
    return installed if installed.is_dir() else package.parent / folder


def read_recipe(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what `read_settings` finds in a file, or in the shipped recipe of that name."""
    path = Path(name).expanduser()
    if not path.exists() and path.parent in (Path(), Path("configs")):
        recipes = {recipe.stem: recipe for recipe in sorted(shipped("configs").glob("*.yaml"))}
        if path.stem not in recipes:
            raise unknown("settings file or recipe", name, recipes)
        path = recipes[path.stem]
    return read_settings(path)


def nested(flag: str, text: str) -> dict[str, Any]:
    """Turn `--trainer.devices 2` into `{"trainer": {"devices": 2}}`."""
    keys = flag.removeprefix("--").replace("-", "_").split(".")
    value: Any
    if takes_text(keys) and text != "null" and not text.startswith(("'", '"')):
        value = text  # YAML would cut `run #2` short, and take `{epoch}` for a mapping.
    else:
        value, _ = load_yaml(text, f"the value of {flag}", keys)
    for key in reversed(keys):
        value = OneKey({key: value})
    return value


def merge(into: dict[str, Any], new: dict[str, Any]) -> None:
    """Apply the `new` settings. Mappings are merged, and `KEY+` appends to a list."""
    for key, value in new.items():
        name = str(key).removesuffix("+")
        old = into.get(name)
        if name != str(key):
            into[name] = [*as_list(old), *as_list(value)]
        elif name == "trainer" and isinstance(value, dict):
            into[name] = merge_arguments(old or {}, value)
        elif isinstance(value, dict):
            into[key] = old if isinstance(old, dict) else {}
            merge(into[key], value)
        else:
            into[key] = value
