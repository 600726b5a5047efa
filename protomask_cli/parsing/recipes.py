"""Find a command's settings files, and merge them with its flags."""

from pathlib import Path
from typing import Any

from protomask.errors import unknown
from protomask.settings.files import load_yaml, read_settings
from protomask.settings.types import as_list
from protomask.settings.yaml_values import takes_text
from protomask_cli.parsing.trainer_keys import OneKey, merge_arguments


def shipped(folder: str) -> Path:
    """Return the path of the folder `configs` or `checkpoints` that ships with protomask.

    The folder is inside the package after installation, and at the top level in a Git checkout.
    """
    package = Path(__file__).resolve().parents[1]
    installed = package / "shipped" / folder
    return installed if installed.is_dir() else package.parent / folder


def read_recipe(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read a YAML settings file, given by its path or by the name of a file in `configs/`.

    Return two dicts of the settings: one with the parsed values, and one with their original text.
    """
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
    """Merge the settings in `new` into the dict `into`, in place. The values in `new` win.

    Nested dicts are merged recursively. A key that ends in `+` appends to a list: `{"ood+": ["b"]}`
    changes `{"ood": ["a"]}` to `{"ood": ["a", "b"]}`.
    """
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
