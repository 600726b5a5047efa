"""The entry that an `OODModule` adds to a checkpoint. docs/formats.md describes it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from lightning_modules.classifier import ClassifierModule
from protomask.errors import InputError
from protomask.models.backbones import OWN
from protomask.models.loading.checkpoints import describe, stored_spec
from protomask.models.loading.state_dicts import build_loaded

_ENTRY = "ood_module"
_FORMAT_VERSION = 1
#: The network's place in the state dict of an `OODModule` around a `ClassifierModule`.
_NETWORK_PREFIX = "model.model."


def add_entry(
    checkpoint: dict[str, Any], model: nn.Module, arguments: Mapping[str, Any], fitted: Any
) -> None:
    """Record the module's plain `arguments`, its `fitted` detectors, and any description."""
    checkpoint[_ENTRY] = {
        "format_version": _FORMAT_VERSION,
        "arguments": as_plain(arguments),
        "fitted": fitted,
    }
    if isinstance(model, ClassifierModule) and model.spec:
        checkpoint.update(describe(model.spec, outliers=model.outliers))


def entry_of(checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return that entry. A checkpoint from before it existed has no arguments and no detectors."""
    entry = checkpoint.get(_ENTRY, {"format_version": 0, "arguments": {}, "fitted": None})
    if entry["format_version"] > _FORMAT_VERSION:
        raise InputError("A later version of protomask wrote this checkpoint. Upgrade to open it.")
    return entry


def as_plain(value: Any) -> Any:
    """Return a value as text, numbers, lists and dicts alone, as a checkpoint may hold them."""

    def convert(item: Any) -> Any:
        return dict(item) if isinstance(item, Mapping) else item.tolist()  # numpy's and PyTorch's

    return json.loads(json.dumps(value, default=convert))


def rebuilt_classifier(checkpoint: Mapping[str, Any], path: Path) -> ClassifierModule:
    """Build the classifier that a checkpoint describes, with its weights."""
    spec = stored_spec(checkpoint, path)
    if spec is None or spec.arch == OWN:
        raise InputError(
            f"{path} holds the weights of your own network, but not its code. Give that network "
            "again, as in load_from_checkpoint(path, model=MyNetwork())."
        )
    weights = {
        key.removeprefix(_NETWORK_PREFIX): tensor
        for key, tensor in checkpoint["state_dict"].items()
        if key.startswith(_NETWORK_PREFIX)
    }
    classifier = ClassifierModule(build_loaded(spec, weights, str(path)))
    classifier.spec = spec
    classifier.outliers = checkpoint["protomask"].get("outliers")
    return classifier
