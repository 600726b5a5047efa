"""From `--detectors himplos:p=50 energy`, `--settings` and `--plugin` to detectors."""

import importlib
import importlib.util
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from protomask.detectors import LATER, PAPER
from protomask.detectors.base import Detector
from protomask.detectors.registry import DETECTORS, canonical, create
from protomask.errors import InputError

_TITLES = (
    "MSP ODIN Mahalanobis Energy BATS DICE ReAct DICE+ReAct LINe HIMPLoS GEN ASH SCALE KNN "
    "Mahalanobis++ RMDS ViM fDBD Catalyst Fusion"
)
TITLES = {canonical(title): title for title in _TITLES.split()} | {"max_logit": "MaxLogit"}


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


def expand(specs: Sequence[str]) -> tuple[list[str], set[str]]:
    """The labels asked for, and which of them came only with `paper` or `all`.

    Those groups leave out ODIN, which costs several passes.
    """
    groups = {"paper": PAPER, "all": (*PAPER, *LATER, *DETECTORS)}
    labels, named = [], set()
    for spec in specs:
        if (group := groups.get(spec.strip().lower())) is not None:
            labels += [name for name in group if name != "odin"]
        else:
            labels.append(label := _parse(spec)[0])
            named.add(label)
    return list(dict.fromkeys(labels)), set(labels) - named


def build(
    labels: Sequence[str], published: Mapping[str, Mapping[str, Any]], given: Mapping[str, Any]
) -> dict[str, Detector]:
    """Settings in a label win over the user's, and those over the published ones."""
    chosen = {}
    for key, values in given.items():
        if not isinstance(values, dict):
            raise InputError(f"The settings of {key} are a mapping, as in --settings.{key}.p 50.")
        label, name, _ = _parse(str(key))
        create(name, values)  # a mistake is reported even where the detector is not run
        chosen[label] = {str(setting).strip().lower(): value for setting, value in values.items()}
    detectors = {}
    for label in labels:
        _, name, inline = _parse(label)
        settings = {**published.get(name, {}), **chosen.get(name, {}), **chosen.get(label, {})}
        detectors[label] = create(name, settings | inline)
    return detectors


def _parse(spec: str) -> tuple[str, str, dict[str, str]]:
    name, _, rest = spec.partition(":")
    name, inline = canonical(name), {}
    for pair in filter(None, "".join(rest.split()).split(",")):
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"Write '{spec}' as NAME:SETTING=VALUE,... as in himplos:p=50,clip=1.")
        inline[key.lower()] = value
    pairs = ",".join(f"{key}={value}" for key, value in inline.items())
    return f"{name}:{pairs}" if pairs else name, name, inline
