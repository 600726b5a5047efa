"""Where a model's head and feature maps are, found by watching one forward pass."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.errors import InputError, reason, some, unknown
from protomask.models.hardware import device_of

#: A module's name, and which of its calls within one pass is meant.
Tap = tuple[str, int]


@dataclass(frozen=True)
class Layout:
    head: str
    #: The feature map whose spatial mean enters the head, in a model that has one.
    last_map: Tap | None
    #: The first feature map at each resolution: in a DenseNet, after the stem and each transition.
    stages: tuple[Tap, ...]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Layout":
        last = stored["last_map"]
        stages = tuple((str(name), int(call)) for name, call in stored["stages"])
        return cls(str(stored["head"]), last and (str(last[0]), int(last[1])), stages)


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside torch.compile's and the data-parallel wrappers, where hooks work."""
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise InputError(f"The model must be a plain torch.nn.Module, not {type(model).__name__}.")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrapped(inner)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode for a while; each submodule then gets its own mode back."""
    training = [module for module in model.modules() if module.training]
    try:
        if training:
            model.eval()
        yield
    finally:
        for module in training:
            module.training = True


def find_layout(model: nn.Module, images: Tensor, head: str | None = None) -> Layout:
    """`head` names the final nn.Linear of a model that does something more after it."""
    linears = {name: m for name, m in model.named_modules() if isinstance(m, nn.Linear)}
    if not linears:
        raise InputError("The model has no nn.Linear, so there is no head to take features from.")
    if head is not None and head not in linears:
        raise unknown("nn.Linear", head, linears)
    floats = (weight.dtype for weight in model.parameters() if weight.is_floating_point())
    images = images.to(device_of(model), next(floats, torch.float32))
    output, inputs, outputs = _watch(model, images)

    logits = _logits_in(output)
    for (name, _), features in reversed(inputs.items()):
        layer = linears[name]
        if head in (None, name) and features.numel() == len(images) * layer.in_features:
            pooled = features.reshape(len(images), -1)
            through = F.linear(pooled.to(layer.weight.dtype), layer.weight, layer.bias)
            if _same(through, logits if head is None else outputs[name, _]):
                if layer.out_features < 2:
                    raise InputError(f"The head '{name}' has one output; it needs one a class.")
                return Layout(name, *_feature_maps(outputs, pooled))
    if head is not None:
        raise InputError(f"'{head}' does not turn one feature vector an image into logits.")
    last = list(dict.fromkeys(name for name, _ in reversed(inputs))) or list(linears)
    raise InputError(
        "No nn.Linear gives this model's output. If a softmax or another step follows the head, "
        f"name the head, as in head='{last[0]}'. The last linear layers are: {some(last, 3)}."
    )


def _watch(model: nn.Module, images: Tensor) -> tuple[Any, dict[Tap, Tensor], dict[Tap, Tensor]]:
    inputs: dict[Tap, Tensor] = {}
    outputs: dict[Tap, Tensor] = {}
    calls: Counter[str] = Counter()

    def note(name: str, module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        if isinstance(module, nn.Linear):
            inputs[name, calls[name]] = (*args, *kwargs.values())[0]
            output = output.clone()  # an in-place step may follow
        if isinstance(output, Tensor):
            outputs[name, calls[name]] = output
        calls[name] += 1

    with ExitStack() as hooks, evaluating(model), torch.no_grad():
        for name, module in model.named_modules():
            hooks.enter_context(module.register_forward_hook(partial(note, name), with_kwargs=True))
        try:
            output = model(images)
        except NotImplementedError:
            raise InputError(
                "The model has no forward(). Pass the network inside it, as in module.model."
            ) from None
        except (RuntimeError, AssertionError, TypeError, ValueError) as error:
            raise InputError(
                f"The model fails on a batch of shape {tuple(images.shape)}: {reason(error)}."
            ) from error
    if not all(features.isfinite().all() for features in inputs.values()):
        raise InputError("The model's features are NaN or infinite. Check its weights and input.")
    return output, inputs, outputs


def _feature_maps(outputs: dict[Tap, Tensor], pooled: Tensor) -> tuple[Tap | None, tuple[Tap, ...]]:
    last, stages, side = None, list[Tap](), float("inf")
    for tap, maps in outputs.items():
        if maps.ndim != 4 or len(maps) != len(pooled) or maps[0, 0].numel() < 2:
            continue
        if not stages:
            first = maps
        # The aspect tells a channels-first map from a transformer's N x H x W x C tokens.
        upright = abs(maps.shape[2] * first.shape[3] / first.shape[2] - maps.shape[3]) <= 2
        if upright and maps.shape[2] <= 0.75 * side:
            stages.append(tap)
            side = maps.shape[2]
        if _same(maps.mean(dim=(2, 3)), pooled):
            last = tap
    return last, tuple(stages)


def _logits_in(output: Any) -> Any:
    if isinstance(output, Mapping):
        return output.get("logits", next(iter(output.values()), None))
    return getattr(output, "logits", output[0] if isinstance(output, tuple | list) else output)


def _same(ours: Tensor, theirs: Any) -> bool:
    if not isinstance(theirs, Tensor) or ours.numel() != theirs.numel():
        return False
    tolerance = 2e-3 if theirs.element_size() > 2 else 3e-2  # admits TF32, and half precision
    error = (ours.float() - theirs.float().reshape(ours.shape)).abs().max()
    return bool(error <= tolerance * theirs.abs().max())
