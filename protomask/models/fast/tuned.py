"""The tuned inference path, for a model whose weights no longer change."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from protomask.models.backbones.densenet import DenseNet
from protomask.models.fast.dense_inference import DensePass
from protomask.models.fast.folding import folded_copy
from protomask.models.fast.fusing import fused
from protomask.models.fast.threads import map_micro_batches
from protomask.models.features import (
    Extractor,
    Features,
    Prepare,
    gradient_parts,
    joined,
    rows_of,
    unchanged,
)
from protomask.models.hardware import exact_float32, no_autocast
from protomask.models.heads import HeadForm
from protomask.models.layout import Layout
from protomask.models.passes import evaluating, probe_images, quietly, same

_MICRO_BATCH_PIXELS = 16 * 32 * 32
#: A pass is recorded once this many pixels have come, which is about what recording costs.
_WORTH_RECORDING = 16 * 224 * 224
Pass = Callable[[Tensor], Features]


class TunedExtractor(Extractor):
    """The plain path's features, faster. Each faster form is made on first use, and is used only
    if it gives the plain features on the images at hand."""

    def __init__(
        self, model: nn.Module, layout: Layout, dtype: torch.dtype = torch.float32
    ) -> None:
        super().__init__(model, layout)
        self.dtype, self._pixels = dtype, 0
        self._copies: dict[torch.device, nn.Module | None] = {}
        self._passes: dict[Any, Any] = {}

    def forward(
        self, images: Tensor, extras: Collection[str] = (), prepare: Prepare = unchanged
    ) -> Features:
        self._pixels += images[:, 0].numel()
        with evaluating(self.model, self._parts), exact_float32(images.device):
            size = _micro_batch(images)
            one_pass = torch.no_grad()(self._fastest(prepare(images[:size]), frozenset(extras)))
            return joined(_map(lambda part: one_pass(prepare(part)), images, size))

    def gradient(self, images: Tensor, loss: Callable[[Features], Tensor]) -> Tensor:
        with evaluating(self.model, self._parts), exact_float32(images.device):
            copy = self._copy(images)

            def one_pass(part: Tensor) -> Tensor:
                return self._gradient(
                    self.model if copy is None else copy, _laid_out(part, copy), loss
                )

            size = max(_micro_batch(images) // 4, 1)
            return torch.cat(
                [x for part in gradient_parts(images) for x in _map(one_pass, part, size)]
            )

    def _fastest(self, images: Tensor, extras: frozenset[str]) -> Pass:
        if type(self.model) is DenseNet and self.layout.head == HeadForm(("fc",)):
            if images.device not in self._passes:
                with torch.inference_mode(False), torch.no_grad():
                    self._passes[images.device] = DensePass(folded_copy(self.model, ()), self.dtype)
            return partial(self._dense, self._passes[images.device], extras)
        exact_on_cpu = images.is_cpu and self.dtype == torch.float32
        if exact_on_cpu and images.ndim == 4 and self._pixels >= _WORTH_RECORDING:
            key = images.shape[1:], extras
            if key not in self._passes:
                self._passes[key] = self._recorded(images, extras)
            if self._passes[key]:
                return self._passes[key]
        return partial(self._eager, self._copy(images), self.dtype, extras)

    def _eager(
        self, copy: nn.Module | None, dtype: torch.dtype, extras: Collection[str], images: Tensor
    ) -> Features:
        exact, device = dtype == torch.float32, images.device
        with no_autocast(device) if exact else torch.autocast(device.type, dtype):
            return self._read(self.model if copy is None else copy, _laid_out(images, copy), extras)

    def _dense(self, dense: DensePass, extras: Collection[str], images: Tensor) -> Features:
        maps, stages = dense(
            images.contiguous(memory_format=torch.channels_last), "moments" in extras
        )
        peaks = maps.amax(dim=(2, 3)).float() if "peaks" in extras else None
        return self._features(maps.float().mean(dim=(2, 3)), peaks, stages)

    def _copy(self, images: Tensor) -> nn.Module | None:
        """A folded, channels-last copy; None if the model must run as it is."""
        if images.device not in self._copies:
            self._copies[images.device] = None
            spared = {name for name, _ in self.layout.stages} | set(self.layout.head.modules)
            # Some models cannot be copied, and some call `view` on channels-last maps.
            with torch.inference_mode(False), torch.no_grad(), suppress(Exception):
                copy = folded_copy(self.model, spared)
                one_pass = partial(self._eager, copy, torch.float32, self.extras)
                if self._agrees(one_pass, images[:2], self.extras):
                    self._copies[images.device] = copy
        return self._copies[images.device]

    def _recorded(self, images: Tensor, extras: Collection[str]) -> Pass | None:
        if any(part._forward_hooks or part._forward_pre_hooks for part in self._parts):
            return None  # a replay would not call them
        size = _micro_batch(images)

        def full(part: Tensor) -> Tensor:
            part = part if len(part) == size else part[torch.arange(size) % len(part)]
            return part.contiguous(memory_format=torch.channels_last)

        def replayed(part: Tensor) -> Features:
            return rows_of(Features(*graph(full(part))), slice(len(part)))

        # Recording fails on a branch, and some builds of PyTorch lack the operators.
        with torch.inference_mode(False), torch.no_grad(), suppress(Exception), quietly():
            example = full(probe_images(images.shape[1:]))
            graph = fused(lambda part: tuple(self._read(self.model, part, extras)), example)
            if self._agrees(replayed, images[:size], extras):
                return replayed
        return None

    def _agrees(self, one_pass: Pass, images: Tensor, extras: Collection[str]) -> bool:
        pairs = zip(one_pass(images), self._eager(None, torch.float32, extras, images), strict=True)
        return all(ours is None or same(ours, plain) for ours, plain in pairs)


def _laid_out(images: Tensor, copy: nn.Module | None) -> Tensor:
    layout = torch.contiguous_format if copy is None else torch.channels_last
    return images.contiguous(memory_format=layout)


def _micro_batch(images: Tensor) -> int:
    return max(_MICRO_BATCH_PIXELS // images.shape[2:].numel(), 2) if images.ndim == 4 else 256


def _map(function: Callable[[Tensor], Any], images: Tensor, size: int) -> list[Any]:
    """A GPU takes the batch whole."""
    return map_micro_batches(function, images, size) if images.is_cpu else [function(images)]
