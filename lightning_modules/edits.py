"""Notice when a `ClassifierModule` no longer computes what its `ModelSpec` describes.

A user may replace a layer of a built-in network, or override `forward` in a subclass. A network
that is rebuilt from the spec would then take the same weights, but give other outputs.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn

from protomask.errors import InputError, reason, warn
from protomask.models.backbones import OWN, ModelSpec
from protomask.models.hardware import device_of
from protomask.models.loading.state_dicts import build_loaded
from protomask.models.passes import input_dtype, logits_in, probe_images, run_model, same, unwrapped

_ENTRY = "edited_network"


class Edits(NamedTuple):
    """The ways in which a module differs from the network that its spec describes."""

    #: A hash of the network's layers if they were edited, and otherwise None.
    layers: str | None
    #: Whether the module's `forward` gives other logits than its network does.
    forward: bool

    def applied_to(self, spec: ModelSpec) -> ModelSpec:
        """Return a spec for the edited module, from which no unedited network can be rebuilt."""
        if spec.arch == OWN or not any(self):
            return spec
        return replace(spec, arch=OWN, depth=None, config={}, source=None)


def layers_of(network: nn.Module) -> str:
    """Return a hash of the types and settings of a network's layers, without their weights."""
    return hashlib.sha256(repr(network).encode()).hexdigest()


def find_edits(module: Any, built_layers: str, overrides_forward: bool) -> Edits:
    """Find the edits of a `ClassifierModule` that change its logits.

    `built_layers` is the hash of the network's layers when the module was constructed. An edit
    that changes no output in evaluation mode, such as another dropout rate, does not count.
    """
    spec, network = module.spec, module.model
    if spec is None:  # Without a spec, there is no input size at which to compare the outputs.
        return Edits(None, overrides_forward)
    layers = layers_of(network)
    has_other_layers = spec.arch != OWN and layers != built_layers
    if not (has_other_layers or overrides_forward):
        return Edits(None, False)

    with isolate_rng():
        logits = _logits(network, spec)
        has_other_layers = has_other_layers and not _agree(_rebuilt_logits(network, spec), logits)
        has_other_forward = overrides_forward and not _agree(_logits(module, spec), logits)
    return Edits(layers if has_other_layers else None, has_other_forward)


def save_edits(checkpoint: dict[str, Any], edits: Edits, spec: ModelSpec) -> None:
    """Record the edits in a checkpoint, together with the `spec` of the network before them."""
    if any(edits) and spec.arch != OWN:
        checkpoint[_ENTRY] = {**edits._asdict(), "spec": asdict(spec)}


def unedited_spec(checkpoint: Mapping[str, Any]) -> ModelSpec | None:
    """Return the spec of a checkpoint's network before it was edited, or None if it never was."""
    return ModelSpec.from_dict(checkpoint[_ENTRY]["spec"]) if _ENTRY in checkpoint else None


def check_edits_repeated(
    checkpoint: Mapping[str, Any], path: Path, network: nn.Module, overrides_forward: bool
) -> None:
    """Raise an error if a module that is being loaded lacks the edits of the one that was saved.

    A subclass that edits the network in its constructor has repeated them.
    """
    entry = checkpoint.get(_ENTRY)
    if entry is None:
        return
    if entry["forward"] and not overrides_forward:
        raise InputError(
            f"{path} was saved by a subclass of ClassifierModule with its own forward(). "
            "Load it with that subclass's load_from_checkpoint."
        )
    if entry["layers"] and entry["layers"] != layers_of(network):
        raise InputError(
            f"The network in {path} was edited after it was built, and a checkpoint holds no code. "
            "Edit a new network in the same way, and give it to load_from_checkpoint as model=."
        )


def _agree(logits: Tensor | None, reference: Tensor | None) -> bool:
    return logits is not None and same(logits, reference)


def _logits(model: nn.Module, spec: ModelSpec) -> Tensor | None:
    """Return the model's logits for two fixed images, or None if it fails on them."""
    try:
        logits = logits_in(run_model(model, probe_images(spec.transform.shape)))
    # A user's `forward` may need more arguments, or work only inside a step. That must not keep a
    # checkpoint from being saved.
    except Exception as error:
        warn(
            f"{type(model).__name__} cannot be run on a batch of images alone, so its checkpoints "
            f"open only with your own code. It raises {type(error).__name__}: {reason(error)}."
        )
        return None
    return logits if isinstance(logits, Tensor) else None


def _rebuilt_logits(network: nn.Module, spec: ModelSpec) -> Tensor | None:
    """Return the logits that `spec` gives with the network's weights, or None if they misfit."""
    try:
        rebuilt = build_loaded(spec, unwrapped(network).state_dict(), "The network")
    except InputError:
        return None
    # Another device or precision would round differently, which could look like an edit.
    return _logits(rebuilt.to(device_of(network), input_dtype(network)), spec)
