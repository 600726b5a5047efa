"""Telling whether a model is still, or again, the one that a guard was fitted to."""

import copy
import weakref
from collections.abc import Iterable, Sequence
from functools import cache
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from protomask.data.fingerprints import weights_fingerprint
from protomask.errors import InputError
from protomask.models.extraction.features import Extractor
from protomask.models.hardware import device_of
from protomask.models.passes import MODEL_ERRORS, close, logits_in, probe_images, run_model

_PLAIN = {bool, int, float, str, type(None)}


class Identity:
    """A hash of the weights, and the model's answer to a fixed probe.

    Two networks can share their weights, so the hash is not enough. And a layer that merges
    weights in `train()`, as LoRA's does, changes the hash but not the model.
    """

    def __init__(self, extractor: Extractor, input_shape: Sequence[int]) -> None:
        self.extractor, self.input_shape = extractor, input_shape
        self.renew()

    def renew(self) -> None:
        self.answer = self._steady_answer()
        self.fingerprint = weights_fingerprint(self.extractor.model)
        self.watch()

    def watch(self) -> None:
        """PyTorch counts in-place writes, so the weights are hashed again only after one."""
        tensors = self.extractor.model.state_dict(keep_vars=True).values()
        self.tensors = [t for t in tensors if isinstance(t, Tensor) and not t.is_inference()]
        modules = self.extractor.model.modules()
        self._own_modules = [m for m in modules if not type(m).__module__.startswith("torch.nn.")]
        self.writes, self._switches = self._count_writes(), self._read_switches()
        _watched_by_optimisers().add(self)

    def check(self) -> None:
        if self._count_writes() != self.writes:
            if not self.has_weights(self.fingerprint, self.answer):
                raise InputError("The model's weights have changed since the fit. Fit again.")
            self.writes = self._count_writes()
        if self.answer and self._read_switches() != self._switches:
            if not agree(self._answer(), self.answer, tolerance_of(self.tensors)):
                raise InputError(
                    "The model answers otherwise than at the fit, since one of its attributes has "
                    "changed, such as an adapter's switch. Set it back, or fit again."
                )
            self._switches = self._read_switches()

    def has_weights(self, fingerprint: str, answer: list[Tensor]) -> bool:
        model = self.extractor.model
        if weights_fingerprint(model) == fingerprint:
            return True
        return bool(answer) and _works_in_train(model) and agree(self._answer(), answer, 1e-5)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        _watched_by_optimisers().add(self)

    def _count_writes(self) -> int:
        return sum(map(attrgetter("_version"), self.tensors))

    def _read_switches(self) -> list[Any]:
        """The plain attributes of the modules that the user or a library has written."""
        return [
            copy.copy(value)
            for module in self._own_modules
            for name, value in vars(module).items()
            if name != "training" and _is_plain(value)
        ]

    @torch.no_grad()
    def _answer(self) -> list[Tensor]:
        """The features, and the model's own output."""
        model = self.extractor.model
        probe = probe_images(self.input_shape).to(device_of(model))
        parts = [self.extractor(probe).pooled, logits_in(run_model(model, probe))]
        return [part.float().cpu().nan_to_num() for part in parts if isinstance(part, Tensor)]

    def _steady_answer(self) -> list[Tensor]:
        """Empty for a model that draws random numbers at test time, or cannot take the probe."""
        state = torch.get_rng_state()
        try:
            answer = self._answer()
        except (InputError, *MODEL_ERRORS):
            return []
        on_cpu = device_of(self.extractor.model).type == "cpu"
        may_vary = not (on_cpu and torch.equal(state, torch.get_rng_state()))
        return [] if may_vary and not agree(answer, self._answer(), 1e-4) else answer


def agree(ours: Sequence[Tensor], theirs: Sequence[Tensor], tolerance: float) -> bool:
    return all(close(a, b, tolerance) for a, b in zip(ours, theirs, strict=False))


def tolerance_of(weights: Iterable[Tensor]) -> float:
    """How far the answers of one model with these weights may lie apart."""
    return 5e-2 if any(w.dtype in (torch.float16, torch.bfloat16) for w in weights) else 1e-3


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, set, dict):
        items = value.values() if type(value) is dict else value
        return 0 < len(value) < 20 and all(type(item) in _PLAIN for item in items)
    return type(value) in _PLAIN


def _works_in_train(model: nn.Module) -> bool:
    """Whether a module with weights of its own overrides `train`."""
    return any(
        type(module).train is not nn.Module.train and bool(list(module.parameters(recurse=False)))
        for module in model.modules()
    )


@cache
def _watched_by_optimisers() -> weakref.WeakSet[Identity]:
    """A fused optimiser writes its weights without counting, so its steps tell these."""
    watched = weakref.WeakSet[Identity]()

    def stepped(optimizer: torch.optim.Optimizer, *rest: Any) -> None:
        groups = [group for group in optimizer.param_groups if group.get("fused")]
        written = {id(weight) for group in groups for weight in group["params"]}
        for identity in list(watched):
            if written and not written.isdisjoint(map(id, identity.tensors)):
                identity.writes = -1

    register_optimizer_step_post_hook(stepped)
    return watched
