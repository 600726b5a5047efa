"""Build and describe the network inside a `ClassifierModule`, and prepare it for training."""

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
    """A context manager that refuses to run a Python file that is named by an untrusted checkpoint.

    Normally, a model name such as `my_net.py:build` makes protomask run `my_net.py`. Inside the
    block, such a name raises an error if it appears in `arguments`, the constructor arguments that
    were read from the checkpoint.
    """
    token = _FROM_FILE.set(arguments)
    try:
        yield
    finally:
        _FROM_FILE.reset(token)


def named_network(
    name: str, num_classes: int, depth: int | None, transform: Any, classes: Sequence[str] | None
) -> tuple[nn.Module, ModelSpec]:
    """Build the architecture `name` with random weights, and return `(network, ModelSpec)`."""
    _check_not_from_file(name)
    numbers = tuple(map(str, range(num_classes)))
    network, spec = model_to_train(None, numbers, None, arch=name, transform=transform, depth=depth)
    return network, replace(spec, classes=class_list(classes), assumed=transform is None)


def _check_not_from_file(name: str) -> None:
    # Search every argument, because a subclass may take the model as `arch=`, for example.
    for argument, value in (_FROM_FILE.get() or {}).items():
        if names_code(name) and repr(name) in repr(value):
            raise InputError(
                f"The checkpoint names the code {name}, and loading runs nothing that a file "
                f"names. If you trust that code, give {argument}= again to load_from_checkpoint."
            )


def spec_of_own(
    network: nn.Module, transform: Any, classes: Sequence[str] | None
) -> ModelSpec | None:
    """Return a `ModelSpec` that describes a user's own network, or None if `transform` is None."""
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
    """Return a `ModelSpec` for the network with the given preprocessing, classes and dataset name.

    The remaining fields, such as the architecture, are copied from `spec`. If `spec` is None, the
    network is recorded as the user's own, and is run once to count its outputs.
    """
    if spec is None:
        logits = logits_in(run_model(network, probe_images(transform.shape)))
        spec = ModelSpec(OWN, logits.shape[1], transform)
    return replace(spec, transform=transform, classes=classes, dataset=dataset, assumed=False)


def prepare_for_training(
    network: nn.Module, spec: ModelSpec | None, trainer: Trainer, compile: bool
) -> None:
    """Put the network in training mode, and set its memory format and precision.

    If `compile` is true, also compile it with `torch.compile`.
    """
    if not network.training:  # A network from a file is in evaluation mode.
        network.train()
    # The channels-last format breaks `view()` in pruning and in users' own networks, and it breaks
    # BatchNorm on Apple's MPS.
    is_built_in = spec is not None and spec.arch != OWN
    is_pruned = bool(callbacks_of(trainer, ModelPruning))
    if is_built_in and not is_pruned and trainer.strategy.root_device.type != "mps":
        network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    # Convert the precision now. Lightning does so only after it has loaded a checkpoint, which
    # would round float64 weights.
    trainer.precision_plugin.convert_module(network)
    if compile:
        network.compile()  # This works in place, so the checkpoint's keys stay as they are.


def prepare_for_callbacks(module: LightningModule) -> None:
    """Prepare the module's network for Lightning's pruning and fine-tuning callbacks.

    If the Trainer uses `ModelPruning`, convert the weights to the contiguous memory format that it
    needs. If it uses `BackboneFinetuning`, check that the module has a `backbone` attribute.
    """
    _check_backbone(module)
    if callbacks_of(module.trainer, ModelPruning):
        # An earlier run may have left the weights in channels-last format.
        network: Any = module.model
        network.to(memory_format=torch.contiguous_format)


def _check_backbone(module: LightningModule) -> None:
    """Raise an error if `BackboneFinetuning` is used but the module has no `backbone` attribute."""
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
