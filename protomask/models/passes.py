"""Run a user's model without changing it, and record what its modules receive and return."""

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

#: A point at which features are read: a module's name, and the index of its call in a pass.
Tap = tuple[str, int]
#: The errors that a model raises on input that it was not made for.
MODEL_ERRORS = (RuntimeError, AssertionError, TypeError, ValueError, IndexError)
_REGISTERING = threading.Lock()  # PyTorch's counter of hook ids is not thread-safe.


class WatchedPass(NamedTuple):
    """The record of one forward pass: the model's output, and each module's input and output.

    `inputs` and `outputs` are keyed by (module name, call index). For example, `("relu", 1)` is the
    second call of the module `relu`. The entries are in the order in which the calls finished. If a
    module takes several arguments, only the first is recorded as its input.
    """

    output: Any
    inputs: dict[Tap, Tensor]
    outputs: dict[Tap, Tensor]


def unwrapped(model: nn.Module) -> nn.Module:
    """Strip any torch.compile, DataParallel and DDP wrappers, and return the model inside."""
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise InputError(f"The model must be a plain torch.nn.Module, not {type(model).__name__}.")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrapped(inner)


@contextmanager
def evaluating(model: nn.Module, modules: Sequence[nn.Module] | None = None) -> Iterator[None]:
    """A context manager that puts the model in evaluation mode and disables torch.compile.

    Both are restored on exit. `modules` is an optional precomputed `list(model.modules())`, which
    saves walking through the model on every call.
    """
    modules = modules or list(model.modules())
    with ExitStack() as restore:
        # A compiled module would skip the forward hooks.
        if any(map(attrgetter("_compiled_call_impl"), modules)):
            restore.enter_context(torch.compiler.set_stance("force_eager"))
        if any(map(attrgetter("training"), modules)):
            restore.callback(_set_modes, [(module, module.training) for module in modules])
            model.eval()
        yield


def _set_modes(modes: list[tuple[nn.Module, bool]]) -> None:
    """Restore each module's training mode from a list of `(module, was_training)` pairs."""
    for module, mode in modes:  # Parents come first, and also set their children's mode.
        if module.training != mode:
            # Setting the `training` attribute alone is not enough, because some layers, such as
            # LoRA layers, do extra work in their `train()` method.
            module.train(mode)
            module.training = mode


def standard_layout(images: Tensor) -> Tensor:
    """Convert a batch to the standard contiguous memory layout, N x C x H x W.

    `Tensor.contiguous` is not enough: it leaves channels-last strides on a single-channel batch.
    """
    return images.flatten().view(images.shape)


def probe_images(shape: Sequence[int], count: int = 2) -> Tensor:
    """Generate `count` pseudo-random test images of `shape`, with values like a normalised image's.

    The images are the same on every call, and must stay the same in future releases. Saved files
    record a model's output on them, in order to check later that the model is unchanged.
    """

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
    """Extract the logits from a model's output, which may be a tensor, a tuple or a mapping.

    If the output has a key or an attribute called `logits`, that is used. Otherwise, the first item
    of a tuple or a mapping is used.
    """
    if isinstance(output, Mapping):
        return output.get("logits", next(iter(output.values()), None))
    return getattr(output, "logits", output[0] if isinstance(output, tuple | list) else output)


def two_or_more(logits: Tensor) -> Tensor:
    """Convert a binary classifier's single logit z to the two class logits `[0, z]`.

    Logits that already have two or more columns are returned unchanged.
    """
    return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def run_model(model: nn.Module, images: Tensor) -> Any:
    """Run the model on a batch in evaluation mode, without gradients, and return its raw output.

    If the model fails on the batch, an `InputError` is raised.
    """
    device = device_of(model)
    try:
        with evaluating(model), torch.no_grad(), exact_float32(device):
            return model(standard_layout(images).to(device, input_dtype(model)))
    except NotImplementedError:
        raise InputError(
            "The model has no forward(). Pass the network inside it, as in module.model."
        ) from None
    except MODEL_ERRORS as error:
        message = f"The model fails on a batch of shape {tuple(images.shape)}: {reason(error)}."
        if hasattr(model, "training_step"):
            message += (
                " If this LightningModule's forward() works only in training, give the network "
                "inside it, as in module.model. For OODCallback, write model='model'."
            )
        raise InputError(message) from error


def watch(model: nn.Module, images: Tensor) -> WatchedPass:
    """Run the model on a batch, and record the input and output of each of its modules."""
    inputs: dict[Tap, Tensor] = {}
    outputs: dict[Tap, Tensor] = {}

    def note(tap: Tap, taken: Any, output: Any) -> None:
        if isinstance(taken, Tensor):
            inputs[tap] = taken
        # Logits are cloned, because an in-place operation may follow the head.
        if isinstance(output, Tensor):
            outputs[tap] = output.clone() if output.ndim < 3 else output

    names = [n for n, m in model.named_modules() if not isinstance(m, torch.jit.ScriptModule)]
    with hooked(model, names, note):
        return WatchedPass(run_model(model, images), inputs, outputs)


@contextmanager
def hooked(
    model: nn.Module, names: Iterable[str], note: Callable[[Tap, Any, Any], None]
) -> Iterator[None]:
    """A context manager that installs a forward hook on each of the modules listed in `names`.

    After such a module runs, the callback `note` is called with three arguments: the pair (module
    name, call index), the module's first input, and its output. Only forward passes in the current
    thread trigger the callback.
    """
    thread, calls = threading.get_ident(), Counter[str]()

    # Another thread may call a hook without `kwargs` while it is being removed, so `*rest` accepts
    # both forms.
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
    """Return whether two tensors have the same shape and nearly the same values.

    The test is `max(abs(ours - theirs)) <= tolerance * max(abs(theirs))`.
    """
    if ours.shape != theirs.shape:
        return False
    return bool((ours - theirs).abs().max() <= tolerance * theirs.abs().max())


def same(ours: Tensor, theirs: Any) -> bool:
    """Return whether two tensors hold the same values up to rounding, ignoring shape and device.

    The relative tolerance is 1e-4, or 3e-2 if `theirs` is in half precision.
    """
    if not isinstance(theirs, Tensor) or ours.numel() != theirs.numel():
        return False
    tolerance = 1e-4 if theirs.element_size() > 2 else 3e-2
    return close(ours.float().cpu(), theirs.float().cpu().reshape(ours.shape), tolerance)
