"""Pass the input of the network's last layer (its features) to a loss, with gradients."""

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
    """Return whether a loss function has a parameter called `features`.

    The first two positional parameters of a loss receive the logits and the labels. If one of those
    two is called `features`, raise an error.
    """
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
    """Captures the input of a network's last layer, for a loss that has a `features` parameter."""

    def __init__(self, loss: Callable[..., Tensor]) -> None:
        self._is_wanted = _takes_features(loss)
        self._head: HeadForm | None = None
        # The forward hooks that capture the features stay attached for a whole Trainer run.
        # Attaching them anew at each step would not suit `torch.compile`, which builds the hooks
        # into the compiled graph.
        self._hooks: list[RemovableHandle] = []
        self._is_reading = False
        #: The features that were captured at each module of the head in the current forward pass.
        self._taken: dict[str, Tensor] = {}

    def start_run(self, loss: Callable[..., Tensor]) -> None:
        """Remove the forward hooks of the last Trainer run, and note whether `loss` needs features.

        A loss with a `features` parameter is given the input of the network's last layer, which the
        hooks capture. The user may have replaced that layer or the loss between runs.
        """
        self.detach()
        self._is_wanted = _takes_features(loss)

    def run(self, module: Any, images: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Run a `ClassifierModule` on the images, and return two values: the logits and a dict.

        The dict holds extra keyword arguments for the loss function. It is `{"features": ...}` if
        the loss has a `features` parameter, and is empty otherwise.
        """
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
        """Remove the forward hooks that this reader has attached to the network."""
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
    """Return the tensor that the inner network, `module.model`, receives in `module(images)`.

    That tensor may differ from `images`, because `module.forward` may preprocess them.
    """
    inputs: list[Tensor] = []

    def note(network: nn.Module, args: Any, kwargs: Any) -> None:
        inputs.extend([*args, *kwargs.values()])

    hook = module.model.register_forward_pre_hook(note, with_kwargs=True)
    with hook, evaluating(module), torch.no_grad(), isolate_rng():
        module(images)
    return inputs[0]


def _head_of(network: nn.Module, images: Tensor) -> HeadForm:
    """Find the network's classification layer by running the network on sample images.

    The BatchNorm statistics and the random state are left unchanged.
    """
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
    """Return whether a module was wrapped by `torch.compile`, or compiled in place."""
    return "_orig_mod" in module._modules or bool(vars(module).get("_compiled_call_impl"))
