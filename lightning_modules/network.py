"""The network inside a `ClassifierModule`: building it, describing it, and readying it to train."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import BackboneFinetuning, ModelPruning
from torch import nn

from lightning_modules.averaging import callbacks_of
from protomask.data.labels import class_list
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError
from protomask.models.backbones import OWN, ModelSpec
from protomask.models.loading.overrides import model_to_train, no_size
from protomask.models.passes import logits_in, probe_images, run_model
from protomask.own_code import names_code

#: The arguments that a checkpoint has supplied to the constructor that is running.
_FROM_FILE: ContextVar[Mapping[str, Any] | None] = ContextVar("from_file", default=None)


@contextmanager
def running_no_code_from(arguments: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, refuse a network whose code these arguments of a checkpoint name.

    A subclass may pass any of its arguments on as the model's name.
    """
    token = _FROM_FILE.set(arguments)
    try:
        yield
    finally:
        _FROM_FILE.reset(token)


def named_network(
    name: str, num_classes: int, depth: int | None, transform: Any, classes: Sequence[str] | None
) -> tuple[nn.Module, ModelSpec]:
    """Return a new network with random weights, and its description."""
    _check_not_from_file(name)
    numbers = tuple(map(str, range(num_classes)))
    network, spec = model_to_train(None, numbers, None, arch=name, transform=transform, depth=depth)
    return network, replace(spec, classes=class_list(classes), assumed=transform is None)


def _check_not_from_file(name: str) -> None:
    for argument, value in (_FROM_FILE.get() or {}).items():
        if names_code(name) and repr(name) in repr(value):
            raise InputError(
                f"The checkpoint names the code {name}, and loading runs nothing that a file "
                f"names. If you trust that code, give {argument}= again to load_from_checkpoint."
            )


def spec_of_own(
    network: nn.Module, transform: Any, classes: Sequence[str] | None
) -> ModelSpec | None:
    """Return the description of a user's own network, or None if its transform is not given."""
    given = as_transform(transform, no_size)
    if given is None:
        return None
    return described(network, None, given, class_list(classes))


def described(
    network: nn.Module,
    spec: ModelSpec | None,
    transform: Transform,
    classes: tuple[str, ...] | None,
    dataset: str | None = None,
) -> ModelSpec:
    """Return the network's `spec`, completed with what is now known about its data."""
    if spec is None:
        logits = logits_in(run_model(network, probe_images(transform.shape)))
        spec = ModelSpec(OWN, logits.shape[1], transform)
    return replace(spec, transform=transform, classes=classes, dataset=dataset, assumed=False)


def prepare_for_training(
    network: nn.Module, spec: ModelSpec | None, trainer: Trainer, compile: bool
) -> None:
    """Set the network's mode, memory format and precision, and compile it if that is asked for."""
    if not network.training:  # A network from a file is in evaluation mode.
        network.train()
    # In channels-last format, pruning and a user's own code fail on view(), and MPS on BatchNorm.
    is_built_in = spec is not None and spec.arch != OWN
    is_pruned = bool(callbacks_of(trainer, ModelPruning))
    if is_built_in and not is_pruned and trainer.strategy.root_device.type != "mps":
        network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    # Lightning converts only after loading a checkpoint, which would round float64 weights.
    trainer.precision_plugin.convert_module(network)
    if compile:
        network.compile()  # This works in place, so the checkpoint's keys stay as they are.


def prepare_for_callbacks(module: LightningModule) -> None:
    """Give the Trainer's callbacks the network that they need, before they first see it."""
    _check_backbone(module)
    if callbacks_of(module.trainer, ModelPruning):
        # An earlier run may have left the weights in channels-last format.
        network: Any = module.model
        network.to(memory_format=torch.contiguous_format)


def _check_backbone(module: LightningModule) -> None:
    """Refuse BackboneFinetuning if the module does not say which layers it should freeze."""
    if callbacks_of(module.trainer, BackboneFinetuning) and not hasattr(module, "backbone"):
        raise InputError(
            "BackboneFinetuning needs to know which layers to freeze. In a subclass, add a "
            "property called backbone that returns them, such as self.model.features."
        )


def freeze_statistics(network: nn.Module) -> None:
    """Put the BatchNorm layers in evaluation mode, so that they keep their statistics."""
    for layer in network.modules():
        if hasattr(layer, "running_mean"):
            layer.eval()
