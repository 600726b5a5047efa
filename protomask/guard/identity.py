"""A guard's own copy of its model, and telling whether a model is the one that it was fitted to."""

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

#: The attributes that may lead to weights. Others, such as a lock or a logger, are shared.
_COPIED = (nn.Module, nn.Parameter, list, tuple, dict, set, MethodType, partial)


def own_copy(model: nn.Module) -> nn.Module:
    """In evaluation mode. Nothing that is later done to the `model` can change its answers."""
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
    """The features and the model's own output, on a fixed probe.

    Two networks can share their weights, so a hash of those is not enough. It is empty for a model
    that draws random numbers at test time, or cannot take the probe.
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
    """A layer that merges weights in `train()`, as LoRA's does, changes only the hash."""
    works_in_train = any(
        type(module).train is not nn.Module.train and list(module.parameters(recurse=False))
        for module in model.modules()
    )
    return weights_fingerprint(model) == fingerprint or (answers_alike and works_in_train)


def agree(ours: Sequence[Tensor], theirs: Sequence[Tensor], tolerance: float) -> bool:
    return bool(ours) and all(close(a, b, tolerance) for a, b in zip(ours, theirs, strict=False))


def tolerance_of(weights: Iterable[Tensor]) -> float:
    """How far the answers of one model with these weights may lie apart."""
    return 5e-2 if any(w.dtype in (torch.float16, torch.bfloat16) for w in weights) else 1e-3
