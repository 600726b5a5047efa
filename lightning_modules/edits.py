"""Notice when a `ClassifierModule` no longer computes what its `ModelSpec` describes.

A user may replace a layer of a built-in network, or override `forward` in a subclass. A network
that is rebuilt from the spec would then take the same weights, but give other outputs.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn

from protomask.errors import InputError, reason, warn
from protomask.models.backbones import OWN, ModelSpec
from protomask.models.hardware import device_of
from protomask.models.loading.checkpoints import EDITS_ENTRY
from protomask.models.loading.state_dicts import build_loaded
from protomask.models.passes import (
    evaluating,
    input_dtype,
    logits_in,
    probe_images,
    run_model,
    same,
    unwrapped,
)


@dataclass(frozen=True)
class Edits:
    """The ways in which a module differs from the network that its spec describes."""

    #: The result of `layers_of` for the network if it was edited, and otherwise None.
    layers: str | None
    #: The result of `structure_of` for the network as it was built.
    unedited: str
    #: Whether a subclass overrides `forward`. Such a method may change only some inputs, as
    #: resizing does, so no test can show that it leaves the logits alone.
    forward: bool
    #: Whether the module's loaders have given it uint8 images.
    had_uint8: bool

    def __bool__(self) -> bool:
        return self.forward or self.layers is not None

    def applied_to(self, spec: ModelSpec) -> ModelSpec:
        """Return a spec for the edited module, from which no unedited network can be rebuilt."""
        if spec.arch == OWN or not self:
            return spec
        return replace(spec, arch=OWN, depth=None, config={}, source=None)

    def save(self, checkpoint: dict[str, Any], spec: ModelSpec | None, prefix: str) -> None:
        """Record the edits in a checkpoint, if there are any.

        `spec` describes the network before the edits. `prefix` is how the network's keys begin in
        the checkpoint's state dict.
        """
        if self:
            built_in = asdict(spec) if spec and spec.arch != OWN else None
            checkpoint[EDITS_ENTRY] = {**asdict(self), "spec": built_in, "prefix": prefix}


def layers_of(network: nn.Module) -> str:
    """Return a hash of the types and sizes of a network's layers.

    It ignores two changes that training makes, and that leave the outputs in evaluation alone.
    These are the conversion to `SyncBatchNorm`, and a new dropout rate.
    """
    text = re.sub(r"(Sync)?BatchNorm(\dd)?", "BatchNorm", repr(network))
    text = re.sub(r"Dropout(\dd)?\(p=[^,]*", "Dropout(", text)
    return _hash(text)


def structure_of(network: nn.Module) -> str:
    """Return a hash of a network's layers, their plain attributes, and their numbers of hooks."""
    parts: list[Any] = [repr(network)]
    for layer in network.modules():
        parts += [len(layer._forward_pre_hooks), len(layer._forward_hooks)]
        for name, value in vars(layer).items():
            is_setting = name != "training" and not name.startswith("_")
            if is_setting and isinstance(value, str | int | float):
                parts.append((name, value))
    return _hash(repr(parts))


def edited_layers(network: nn.Module, spec: ModelSpec | None, unedited: str) -> str | None:
    """Return `layers_of(network)` if edits to a built-in network change its logits, or else None.

    `unedited` is the result of `structure_of` for the network as it was built. An edit that
    changes no output in evaluation mode, such as another dropout rate, does not count.
    """
    if spec is None or spec.arch == OWN or structure_of(network) == unedited:
        return None
    with isolate_rng():
        rebuilt_logits = _rebuilt_logits(network, spec)
        is_same = rebuilt_logits is not None and same(rebuilt_logits, _logits(network, spec))
    return None if is_same else layers_of(network)


def refuse_second_normalisation(module: nn.Module, spec: ModelSpec) -> None:
    """Raise an error if the module's own `forward` would normalise an image a second time.

    Call this for a module that was trained on uint8 images. Detectors give it normalised floats
    instead, for which it must give the same logits.
    """
    values = 128 + 48 * probe_images(spec.transform.shape)
    pixels = values.clamp(0, 255).to(device_of(module), torch.uint8)
    with isolate_rng(), evaluating(module), torch.no_grad():
        from_pixels = logits_in(module(pixels))
        from_floats = logits_in(module(spec.transform.normalize(pixels).to(input_dtype(module))))
    if not same(from_floats, from_pixels):
        raise InputError(
            f"{type(module).__name__}.forward takes uint8 images, but detectors give it floats "
            "that transform= has already normalised. Leave the normalisation to "
            "super().forward(images), which takes both."
        )


def unedited_spec(checkpoint: Mapping[str, Any]) -> ModelSpec | None:
    """Return the spec of a checkpoint's built-in network before its edits, if it has any."""
    spec = checkpoint.get(EDITS_ENTRY, {}).get("spec")
    return ModelSpec.from_dict(spec) if spec else None


def had_uint8(checkpoint: Mapping[str, Any]) -> bool:
    """Return whether the edited module that saved a checkpoint had been given uint8 images."""
    return checkpoint.get(EDITS_ENTRY, {}).get("had_uint8", False)


def check_edits_repeated(
    checkpoint: Mapping[str, Any],
    path: Path,
    network: nn.Module,
    overrides_forward: bool,
    is_network_given: bool,
) -> None:
    """Raise an error if a module that is being loaded lacks the edits of the one that was saved.

    A subclass that edits the network in its constructor has repeated them. If the user has given
    the network, it only has to be edited, because a newer PyTorch may describe its layers in
    other words.
    """
    entry = checkpoint.get(EDITS_ENTRY)
    if entry is None:
        return
    if entry["forward"] and not overrides_forward:
        raise InputError(
            f"{path} was saved with a subclass of ClassifierModule that has its own forward(). "
            "Load it with that subclass's load_from_checkpoint. For the checkpoint of an "
            "OODModule, give an instance of that subclass as model=."
        )
    if entry["layers"] is None:
        return
    has_other_layers = not is_network_given and layers_of(network) != entry["layers"]
    if has_other_layers or structure_of(network) == entry["unedited"]:
        raise InputError(
            f"The network in {path} was edited after it was built, and a checkpoint holds no code. "
            "Edit a new network in the same way, and give it to load_from_checkpoint as model=."
        )


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _logits(network: nn.Module, spec: ModelSpec) -> Tensor | None:
    """Return the network's logits for two fixed images, or None if it fails on them."""
    try:
        return logits_in(run_model(network, probe_images(spec.transform.shape)))
    # An edited network may take other input, such as grey images. That must not keep a checkpoint
    # from being saved.
    except InputError as error:
        warn(f"The edited network's checkpoints open only with your own code. {reason(error)}.")
        return None


def _rebuilt_logits(network: nn.Module, spec: ModelSpec) -> Tensor | None:
    """Return the logits that `spec` gives with the network's weights, or None if they misfit."""
    try:
        rebuilt = build_loaded(spec, unwrapped(network).state_dict(), "The network")
    except InputError:
        return None
    # Another device or precision would round differently, which could look like an edit.
    return _logits(rebuilt.to(device_of(network), input_dtype(network)), spec)
