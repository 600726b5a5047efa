"""Read a YAML settings file in any encoding, with limits on its size and complexity."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from protomask import limits
from protomask.data.text import read_text
from protomask.errors import InputError, explained
from protomask.settings.yaml_values import load_settings


def read_settings(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read a YAML settings file, and return two dicts: the parsed values, and their raw text.

    For example, `id: 007` gives `({"id": 7}, {"id": "007"})`. The raw text is needed for a value
    such as a dataset's name, which only looks like a number or a boolean.
    """
    text = read_text(path, "settings file", limits.SETTINGS_BYTES)
    # Editors and web pages insert non-breaking spaces, which YAML would not treat as spaces.
    text = re.sub(r"[\u00a0\u202f\u3000]", " ", text).expandtabs(2)
    settings, texts = load_yaml(text, path)
    if not isinstance(settings, dict) or settings.keys() != texts.keys():
        raise InputError(f"{path} must hold `name: value` lines.")
    return settings, texts


def load_yaml(text: str, source: object, keys: Sequence[str] = ()) -> tuple[Any, Any]:
    """Parse YAML text, and return two versions of it: with typed values, and with raw strings.

    For example, `a: 007` gives `({"a": 7}, {"a": "007"})`.

    Args:
        text: A whole settings file, or the value of a single setting.
        source: Where the text came from, for error messages.
        keys: The name of that single setting, split at its dots, such as `("trainer", "logger")`.
            It is empty for a whole file.
    """
    with explained(f"Cannot read {source}", ValueError):
        try:
            texts = yaml.load(text, _TextLoader)
            aliases = sum(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text))
            # A few dozen nested aliases can expand to billions of values.
            if aliases > limits.SETTINGS_ALIASES:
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
