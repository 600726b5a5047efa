"""Settings files: YAML however it was saved, within limits, and the files that we ship."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from protomask import limits
from protomask.data.text import read_text
from protomask.errors import InputError, explained, unknown
from protomask_cli.parsing.types import as_list
from protomask_cli.parsing.yaml_values import load_settings, takes_text

#: The settings that say how a network is trained. A resumed run may change all but the optimiser.
RECIPE = (
    *("epochs", "batch_size", "loss", "outlier_batch_size", "optimizer", "scheduler"),
    *("lr", "momentum", "weight_decay", "milestones", "flip"),
)


def shipped(folder: str) -> Path:
    """`configs` or `checkpoints`: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "shipped" / folder
    return installed if installed.is_dir() else package.parent / folder


def read_recipe(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """A YAML file, or a shipped recipe by its name: its values, and the same as they were typed.

    `007`, `2024.10` and `no` may be names.
    """
    path = Path(name).expanduser()
    if not path.exists() and path.parent in (Path(), Path("configs")):
        recipes = {recipe.stem: recipe for recipe in sorted(shipped("configs").glob("*.yaml"))}
        if path.stem not in recipes:
            raise unknown("settings file or recipe", name, recipes)
        path = recipes[path.stem]
    text = read_text(path, "settings file", limits.SETTINGS_BYTES)
    # Editors and web pages turn spaces into these, and YAML would keep them as text.
    text = re.sub(r"[\u00a0\u202f\u3000]", " ", text).expandtabs(2)
    settings, texts = _load(text, path)
    if not isinstance(settings, dict) or settings.keys() != texts.keys():
        raise InputError(f"{path} must hold `name: value` lines.")
    return settings, texts


def nested(flag: str, text: str) -> dict[str, Any]:
    """Turn `--trainer.devices 2` into `{"trainer": {"devices": 2}}`."""
    keys = flag.removeprefix("--").replace("-", "_").split(".")
    value: Any
    if takes_text(keys) and text != "null" and not text.startswith(("'", '"', "[")):
        value = text  # YAML would cut `run #2` short, and take `{epoch}` for a mapping.
    else:
        value, _ = _load(text, f"the value of {flag}", keys)
    for key in reversed(keys):
        value = {key: value}
    return value


def merge(into: dict[str, Any], new: dict[str, Any]) -> None:
    """As in LightningCLI, `KEY+` appends to a list, and a class's arguments may follow its name."""
    for key, value in new.items():
        name = str(key).removesuffix("+")
        old = into.get(name)
        if name != str(key):
            into[name] = [*as_list(old), *as_list(value)]
        elif (
            isinstance(value, dict)
            and name in ("logger", "callbacks")
            and old
            and "class_path" not in value
        ):
            *others, last = as_list(old)
            last = last if isinstance(last, dict) else {"class_path": last}
            merge(last, value)
            into[name] = [*others, last] if others else last
        elif isinstance(value, dict):
            into[key] = old if isinstance(old, dict) and "class_path" not in value else {}
            merge(into[key], value)
        else:
            into[key] = value


def _load(text: str, source: object, keys: Sequence[str] = ()) -> tuple[Any, Any]:
    """Return the values in YAML text, and the same structure with every scalar as text."""
    with explained(f"Cannot read {source}", ValueError):
        try:
            texts = yaml.load(text, _TextLoader)
            aliases = sum(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text))
            if aliases > limits.SETTINGS_ALIASES:  # a few dozen can stand for billions of values
                raise ValueError(f"it is past the limit of {limits.SETTINGS_ALIASES} aliases")
            return load_settings(text, keys), texts
        except RecursionError:
            raise ValueError("it nests deeper than the limit of Python's stack") from None
        except yaml.YAMLError as error:
            raise ValueError(" ".join(re.findall(r"(?m)^\S.*|line \d+", str(error)))) from None


class _TextLoader(yaml.BaseLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            keys = [key.value for key, _ in node.value]
            raise ValueError(f"it sets '{max(keys, key=keys.count)}' twice")
        return mapping
