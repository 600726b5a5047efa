"""Giving a loss the features that enter the network's head, with their gradients."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from protomask.errors import InputError
from protomask.models.extraction.head_search import find_head
from protomask.models.extraction.heads import HeadForm
from protomask.models.hardware import exact_float32
from protomask.models.passes import evaluating, input_dtype, unwrapped, watch


def _takes_features(loss: Callable[..., Tensor]) -> bool:
    """Tell whether a loss has a parameter called `features`, and refuse one in the wrong place."""
    function = loss.forward if isinstance(loss, nn.Module) else loss
    if inspect.isbuiltin(function):  # PyTorch's functions in C have no signature.
        return False
    parameters = inspect.signature(function).parameters
    if "features" not in parameters:
        return False
    is_keyword_only = parameters["features"].kind is inspect.Parameter.KEYWORD_ONLY
    if "features" in list(parameters)[:2] and not is_keyword_only:
        raise InputError(
            "A loss is given the logits and the labels first. "
            "Write its parameters as (logits, labels, features)."
        )
    return True


class FeatureReader:
    """Reads the features through hooks on the network's head, if the `loss` asks for them.

    The hooks stay for a whole run, since a compiled network is traced together with its hooks.
    """

    def __init__(self, loss: Callable[..., Tensor]) -> None:
        self._is_wanted = _takes_features(loss)
        self._head: HeadForm | None = None
        self._hooks: list[RemovableHandle] = []
        self._is_reading = False
        #: What each module of the head has been given in the present pass.
        self._taken: dict[str, Tensor] = {}

    def start_run(self, loss: Callable[..., Tensor]) -> None:
        """Start afresh, since the loss or the head may have been replaced after the last run."""
        self.detach()
        self._is_wanted = _takes_features(loss)

    def run(self, module: Any, images: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Return a `ClassifierModule`'s logits, and the further keywords for its loss."""
        if not self._is_wanted:
            return module(images), {}
        network = module.model
        head = self._head or self._attach(module, images)
        self._is_reading = True
        try:
            logits = module(images)
            taken = [self._taken[name] for name in head.modules]
        finally:
            self._is_reading = False
            self._taken.clear()
        features = head.pooled(unwrapped(network), taken, len(images))
        return logits, {"features": features.to(input_dtype(network))}

    def detach(self) -> None:
        """Remove the hooks, which leaves the network as it was given."""
        for hook in self._hooks:
            hook.remove()
        self._hooks.clear()
        self._head = None

    @torch.compiler.disable
    def _attach(self, module: Any, images: Tensor) -> HeadForm:
        network = unwrapped(module.model)
        self._head = _head_of(network, _network_input(module, images[[0, -1]]))
        for name in self._head.modules:
            note = partial(self._note, name, self._head.after)
            hook = network.get_submodule(name).register_forward_hook(note, with_kwargs=True)
            self._hooks.append(hook)
        if any(map(_is_compiled, module.model.modules())):
            torch.compiler.reset()  # Code that was compiled earlier would skip the new hooks.
        return self._head

    def _note(
        self, name: str, reads_output: bool, layer: nn.Module, args: Any, kwargs: Any, output: Any
    ) -> None:
        if self._is_reading:
            inputs = (*args, *kwargs.values())
            self._taken[name] = output if reads_output else inputs[0]


def _network_input(module: Any, images: Tensor) -> Tensor:
    """Return what the module's `forward`, which a subclass may override, hands to its network."""
    inputs: list[Tensor] = []

    def note(network: nn.Module, args: Any, kwargs: Any) -> None:
        inputs.extend([*args, *kwargs.values()])

    hook = module.model.register_forward_pre_hook(note, with_kwargs=True)
    with hook, evaluating(module), torch.no_grad(), isolate_rng():
        module(images)
    return inputs[0]


def _head_of(network: nn.Module, images: Tensor) -> HeadForm:
    """Find the head as the detectors do, without changing BatchNorm's statistics."""
    with isolate_rng():
        seen = watch(network, images)
    try:
        with torch.no_grad(), exact_float32(images.device):
            return find_head(network, seen, len(images))
    except InputError as error:
        raise InputError(
            "The loss asks for features, but no layer gives this model's output as logits. "
            "End the model with an nn.Linear, and leave any softmax to the loss."
        ) from error


def _is_compiled(module: nn.Module) -> bool:
    """Tell whether `torch.compile` has wrapped a module, or it has been compiled in place."""
    return "_orig_mod" in module._modules or bool(vars(module).get("_compiled_call_impl"))
