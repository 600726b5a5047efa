"""Settings files: YAML however it was saved, within limits, and the files that we ship."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import yaml

from protomask import limits
from protomask.data.text import read_text
from protomask.errors import InputError, reason, unknown
from protomask.own_code import names_code
from protomask.reports.settings import NUMBER
from protomask_cli.parsing.values import as_list, kinds_in, typed


def shipped(folder: str) -> Path:
    """`configs` or `checkpoints`: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "shipped" / folder
    return installed if installed.is_dir() else package.parent / folder


def read_recipe(name: str, texts: Collection[str] = ()) -> dict[str, Any]:
    """A YAML file, or a shipped recipe by its name. The settings in `texts` stay as typed."""
    path = Path(name).expanduser()
    if not path.exists() and path.parent in (Path(), Path("configs")):
        recipes = {recipe.stem: recipe for recipe in sorted(shipped("configs").glob("*.yaml"))}
        if path.stem.lower() not in recipes:
            raise unknown("settings file or recipe", name, recipes)
        path = recipes[path.stem.lower()]
    text = read_text(path, "settings file", limits.SETTINGS_BYTES)
    # Editors and web pages turn spaces into these, and YAML would keep them as text.
    text = re.sub(r"[\u00a0\u202f\u3000]", " ", text.replace("\u200b", "")).expandtabs(2)
    settings = parse_yaml(text, str(path), texts)
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold `name: value` lines.")
    return settings


def read_recipes(names: Iterable[str], hints: dict[str, Any]) -> dict[str, Any]:
    """The settings of several files, where the later ones win."""
    settings: dict[str, Any] = {}
    texts = [
        key for key, hint in hints.items() if str in kinds_in(hint) and dict not in kinds_in(hint)
    ]
    for name in names:
        recipe = read_recipe(name, texts)
        keys = [key_of(str(key)) for key in recipe]
        for key, value in zip(keys, recipe.values(), strict=True):
            head, *rest = key.split(".")
            if head not in hints:
                raise unknown(f"setting in {name}:", key, hints)
            if keys.count(key) > 1:
                raise InputError(f"{name} sets '{key}' twice.")
            if (head == "plugin" and value) or (head == "arch" and names_code(value)):
                raise InputError(
                    f"A settings file may not name code to run, as {name} does. Use --{head}."
                )
            merge(settings, {head: typed(head, nested(rest, value), hints[head], name)})
    return settings


def key_of(name: str) -> str:
    return re.sub("[- ]", "_", name.strip().lower())


def nested(keys: list[str], value: Any) -> Any:
    return {keys[0]: nested(keys[1:], value)} if keys else value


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


def parse_yaml(text: str, source: str, texts: Collection[str] = ()) -> Any:
    try:
        _count(root := yaml.compose(text, _Loader), 0)
        for key, value in root.value if isinstance(root, yaml.MappingNode) else ():
            for node in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                if key_of(key.value) in texts and node.tag.endswith(("int", "float", "bool")):
                    node.tag = "tag:yaml.org,2002:str"  # `007`, `2024.10` and `no` may be names
        return root and _Loader("").construct_document(root)
    except RecursionError:
        raise InputError(f"Cannot read {source}: {_TOO_DEEP}.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"Cannot read {source}{line}: {error.problem}.") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, IndexError) as error:
        raise InputError(f"Cannot read {source}: {reason(error)}.") from None


_TOO_DEEP = f"it nests deeper than the limit of {limits.SETTINGS_DEPTH} levels"


def _count(node: yaml.Node | None, depth: int) -> int:
    """The values once aliases are expanded: a few lines of them can stand for billions."""
    if depth > limits.SETTINGS_DEPTH:
        raise ValueError(_TOO_DEEP)
    children = node.value if isinstance(node, yaml.CollectionNode) else []
    if isinstance(node, yaml.MappingNode):
        keys = set()
        for key, _ in children:
            if not isinstance(key, yaml.ScalarNode) or key.value in keys:
                raise yaml.MarkedYAMLError(None, None, "a name is repeated", key.start_mark)
            keys.add(key.value)
        children = [value for _, value in children]
    total = 1
    for child in children:
        total += _count(child, depth + 1)
        if total > limits.SETTINGS_VALUES:
            raise ValueError(f"it holds more than the limit of {limits.SETTINGS_VALUES:,} values")
    return total


class _Loader(yaml.SafeLoader):
    """Numbers as people mean them: `1e-4` is one, `010` is ten, and dates and `1:30` are text."""


_Loader.yaml_implicit_resolvers = {
    first: [(tag, form) for tag, form in resolvers if not tag.endswith(("int", "float", "stamp"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_WHOLE = re.compile(r"[-+]?[0-9][0-9_]{0,30}$")
_Loader.add_implicit_resolver("tag:yaml.org,2002:int", _WHOLE, "-+0123456789")
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", NUMBER, "-+.0123456789")
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(str(node.value)))
