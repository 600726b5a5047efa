"""Copying a model for a guard, and checking that a model is the one that a guard was fitted to."""

import copy
from collections.abc import Iterable, Sequence
from functools import partial
from types import MethodType

import torch
from torch import Tensor, nn

from protomask.data.fingerprints import weights_fingerprint
from protomask.errors import InputError, explained
from protomask.models.extraction.features import Extractor
from protomask.models.hardware import device_of
from protomask.models.passes import MODEL_ERRORS, close, logits_in, probe_images, run_model

#: Attributes of these types may refer to weights, so they are deep-copied. Other attributes, such
#: as a lock or a logger, are shared with the original model.
_COPIED = (nn.Module, nn.Parameter, list, tuple, dict, set, MethodType, partial)


def own_copy(model: nn.Module) -> nn.Module:
    """Return a deep copy of the model, in evaluation mode and with gradients turned off.

    Later changes to the original model cannot affect the copy's outputs.
    """
    kept = {
        id(value): value.detach().clone() if isinstance(value, Tensor) else value
        for module in model.modules()
        for value in vars(module).values()
        if not isinstance(value, _COPIED)
    }
    problem = "A guard keeps a copy of its model, and this one cannot be copied"
    with explained(problem, Exception), torch.inference_mode(False):
        return copy.deepcopy(model, kept).eval().requires_grad_(False)


@torch.no_grad()
def probe_answer(extractor: Extractor, input_shape: Sequence[int]) -> list[Tensor]:
    """Run the model on fixed synthetic images, and return `[pooled features, logits]`.

    A guard stores these outputs to recognise its model later. A hash of the weights is not enough
    for that, because two different architectures can load the same weights.

    Return an empty list if the model fails on the synthetic images, or if its outputs are random.
    """
    model, state = extractor.model, torch.get_rng_state()
    probe = probe_images(input_shape).to(device_of(model))

    def answer() -> list[Tensor]:
        parts = [extractor(probe).pooled, logits_in(run_model(model, probe))]
        return [part.float().cpu().nan_to_num() for part in parts if isinstance(part, Tensor)]

    try:
        first = answer()
    except (InputError, *MODEL_ERRORS):
        return []
    may_vary = not (probe.is_cpu and torch.equal(state, torch.get_rng_state()))
    return [] if may_vary and not agree(first, answer(), 1e-4) else first


def has_weights(model: nn.Module, fingerprint: str, answers_alike: bool) -> bool:
    """Return whether the model has the weights whose hash was stored as `fingerprint`.

    Some layers, such as LoRA layers, rewrite their weights on `train()` or `eval()`, which changes
    the hash. A model with such layers also passes if `answers_alike` is True, which means that it
    still gives the stored outputs on fixed test images.
    """
    works_in_train = any(
        type(module).train is not nn.Module.train and list(module.parameters(recurse=False))
        for module in model.modules()
    )
    return weights_fingerprint(model) == fingerprint or (answers_alike and works_in_train)


def agree(ours: Sequence[Tensor], theirs: Sequence[Tensor], tolerance: float) -> bool:
    """Return whether the tensors in two lists match pairwise, within a relative `tolerance`.

    An empty `ours` never counts as a match.
    """
    return bool(ours) and all(close(a, b, tolerance) for a, b in zip(ours, theirs, strict=False))


def tolerance_of(weights: Iterable[Tensor]) -> float:
    """Return the relative tolerance for comparing the outputs of a model with these weights.

    The tolerance is wider if any weight is in half precision.
    """
    return 5e-2 if any(w.dtype in (torch.float16, torch.bfloat16) for w in weights) else 1e-3
