"""Running a user's model without changing it, and watching what it does."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.data.fingerprints import scramble
from protomask.errors import InputError, reason
from protomask.models.hardware import device_of, exact_float32

#: A module's name, and which of its calls within one pass is meant.
Tap = tuple[str, int]
#: What a model raises on input that it was not made for.
MODEL_ERRORS = (RuntimeError, AssertionError, TypeError, ValueError, IndexError)
_REGISTERING = threading.Lock()  # hook ids come from an unguarded counter


class WatchedPass(NamedTuple):
    """One pass: the model's output, and each module's first input and its output, in order."""

    output: Any
    inputs: dict[Tap, Tensor]
    outputs: dict[Tap, Tensor]


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside torch.compile's and the data-parallel wrappers, where hooks work."""
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise InputError(f"The model must be a plain torch.nn.Module, not {type(model).__name__}.")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrapped(inner)


@contextmanager
def evaluating(model: nn.Module, modules: Sequence[nn.Module] | None = None) -> Iterator[None]:
    """Evaluation mode, uncompiled, for a while. `modules` saves listing the model's again."""
    modules = modules or list(model.modules())
    with ExitStack() as restore:
        if any(map(attrgetter("_compiled_call_impl"), modules)):  # which would skip our hooks
            restore.enter_context(torch.compiler.set_stance("force_eager"))
        if any(map(attrgetter("training"), modules)):
            restore.callback(_set_modes, [(module, module.training) for module in modules])
            model.eval()
        yield


def _set_modes(modes: list[tuple[nn.Module, bool]]) -> None:
    """Each gets its mode back through `train()`, in which a layer such as LoRA's does work."""
    for module, mode in modes:  # parents come first, and set their children
        if module.training != mode:
            module.train(mode)
            module.training = mode


def standard_layout(images: Tensor) -> Tensor:
    """`contiguous` would leave a batch of one channel with the strides of channels-last."""
    return images.flatten().view(images.shape)


def probe_images(shape: Sequence[int], count: int = 2) -> Tensor:
    """Patterns at the scale of normalised images. Guard files rely on their never changing."""

    def values(*sides: int, start: int) -> Tensor:
        numbers = scramble(start + np.arange(count * int(np.prod(sides)))) / 2**63
        return torch.from_numpy(numbers).float().view(count, *sides)

    fine = values(*shape, start=0)
    if len(shape) != 3:
        return fine
    return fine / 2 + 1.5 * F.interpolate(values(shape[0], 4, 4, start=2**40), shape[1:])


def input_dtype(model: nn.Module) -> torch.dtype:
    floats = (weight.dtype for weight in model.parameters() if weight.is_floating_point())
    return next(floats, torch.float32)


def logits_in(output: Any) -> Any:
    """Of a model's output: the entry `logits`, else the first, else the output itself."""
    if isinstance(output, Mapping):
        return output.get("logits", next(iter(output.values()), None))
    return getattr(output, "logits", output[0] if isinstance(output, tuple | list) else output)


def two_or_more(logits: Tensor) -> Tensor:
    """One logit z stands for the logits 0 and z."""
    return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def run_model(model: nn.Module, images: Tensor) -> Any:
    """The model's own output, in evaluation mode; its failure is an `InputError`."""
    device = device_of(model)
    try:
        with evaluating(model), torch.no_grad(), exact_float32(device):
            return model(standard_layout(images).to(device, input_dtype(model)))
    except NotImplementedError:
        raise InputError(
            "The model has no forward(). Pass the network inside it, as in module.model."
        ) from None
    except MODEL_ERRORS as error:
        raise InputError(
            f"The model fails on a batch of shape {tuple(images.shape)}: {reason(error)}."
        ) from error


def watch(model: nn.Module, images: Tensor) -> WatchedPass:
    inputs: dict[Tap, Tensor] = {}
    outputs: dict[Tap, Tensor] = {}

    def note(tap: Tap, taken: Any, output: Any) -> None:
        if isinstance(taken, Tensor):
            inputs[tap] = taken
        if isinstance(output, Tensor):  # an in-place step may follow a head
            outputs[tap] = output.clone() if output.ndim < 3 else output

    names = [n for n, m in model.named_modules() if not isinstance(m, torch.jit.ScriptModule)]
    with hooked(model, names, note):
        return WatchedPass(run_model(model, images), inputs, outputs)


@contextmanager
def hooked(
    model: nn.Module, names: Iterable[str], note: Callable[[Tap, Any, Any], None]
) -> Iterator[None]:
    """`note` hears of this thread's calls of those modules, with the first input and the output."""
    thread, calls = threading.get_ident(), Counter[str]()

    # Another thread's pass may meet these hooks, even as they are removed: hence `*rest`.
    def hook(name: str, module: nn.Module, args: Any, *rest: Any) -> None:
        if threading.get_ident() == thread:
            kwargs, output = rest
            note((name, calls[name]), next(iter((*args, *kwargs.values())), None), output)
            calls[name] += 1

    with ExitStack() as hooks:
        with _REGISTERING:
            for name in names:
                register = model.get_submodule(name).register_forward_hook
                hooks.enter_context(register(partial(hook, name), with_kwargs=True))
        yield


def close(ours: Tensor, theirs: Tensor, tolerance: float) -> bool:
    """Whether no value differs by more than that share of the largest of `theirs`."""
    if ours.shape != theirs.shape:
        return False
    return bool((ours - theirs).abs().max() <= tolerance * theirs.abs().max())


def same(ours: Tensor, theirs: Any) -> bool:
    """Within rounding, at the precision of `theirs`, whatever its shape and device."""
    if not isinstance(theirs, Tensor) or ours.numel() != theirs.numel():
        return False
    tolerance = 1e-4 if theirs.element_size() > 2 else 3e-2
    return close(ours.float().cpu(), theirs.float().cpu().reshape(ours.shape), tolerance)
