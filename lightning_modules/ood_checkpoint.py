"""The entry that an `OODModule` adds to a checkpoint. docs/formats.md describes it."""

import json
from collections.abc import Mapping
from typing import Any

from torch import nn

from lightning_modules.classifier import ClassifierModule
from protomask.errors import InputError

_ENTRY = "ood_module"
_FORMAT_VERSION = 1
#: The prefixes of the network's keys in an `OODModule`'s state dict. The first is for a bare
#: network, and the second for a network inside a `ClassifierModule`.
BARE_PREFIX, WRAPPED_PREFIX = "model.", "model.model."


def add_entry(
    checkpoint: dict[str, Any], model: nn.Module, arguments: Mapping[str, Any], fitted: Any
) -> None:
    """Write an `OODModule`'s constructor arguments and fitted detectors into a checkpoint dict.

    If the model is a `ClassifierModule` that has a `ModelSpec` (its architecture, classes and
    preprocessing), the spec is written too.
    """
    checkpoint[_ENTRY] = {
        "format_version": _FORMAT_VERSION,
        "arguments": as_plain(arguments),
        "fitted": fitted,
    }
    if isinstance(model, ClassifierModule):
        model.describe_in(checkpoint, WRAPPED_PREFIX)


def entry_of(checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the arguments and fitted detectors that an `OODModule` stored in a checkpoint.

    The result is a dict with the keys "format_version", "arguments" and "fitted". For an older
    checkpoint that stored none of this, "arguments" is empty and "fitted" is None.
    """
    entry = checkpoint.get(_ENTRY, {"format_version": 0, "arguments": {}, "fitted": None})
    if entry["format_version"] > _FORMAT_VERSION:
        raise InputError("A later version of protomask wrote this checkpoint. Upgrade to open it.")
    return entry


def as_plain(value: Any) -> Any:
    """Convert a value to the strings, numbers, lists and dicts that a checkpoint can store."""

    def convert(item: Any) -> Any:
        # Anything that is not a mapping is a NumPy or PyTorch value.
        return dict(item) if isinstance(item, Mapping) else item.tolist()

    return json.loads(json.dumps(value, default=convert))
