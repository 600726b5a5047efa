"""The tuned inference path, for a model whose weights no longer change."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn

from protomask.models.backbones.densenet import DenseNet
from protomask.models.fast.dense_inference import DensePass
from protomask.models.fast.folding import folded_copy
from protomask.models.fast.threads import map_micro_batches
from protomask.models.features import Extractor, Features, gradient_parts, joined
from protomask.models.hardware import exact_float32, no_autocast
from protomask.models.heads import HeadForm
from protomask.models.layout import Layout
from protomask.models.passes import evaluating, same

_MICRO_BATCH_PIXELS = 16 * 32 * 32


class TunedExtractor(Extractor):
    """The plain path's features from a folded, channels-last copy, made on first use."""

    def __init__(
        self, model: nn.Module, layout: Layout, dtype: torch.dtype = torch.float32
    ) -> None:
        super().__init__(model, layout)
        self.dtype = dtype
        self._copies: dict[torch.device, tuple[nn.Module, DensePass | None]] = {}

    def forward(self, images: Tensor, extras: Collection[str] = ()) -> Features:
        with evaluating(self.model, self._parts), exact_float32(images.device):
            model, dense = self._copy_for(images)
            parts = _map(lambda part: self._pass(model, dense, part, extras, self.dtype), images)
        return joined(parts)

    def gradient(self, images: Tensor, loss: Callable[[Features], Tensor]) -> Tensor:
        with evaluating(self.model, self._parts), exact_float32(images.device):
            model, _ = self._copy_for(images)
            gradients = []
            for part in gradient_parts(images):
                gradients += _map(lambda x: self._gradient(model, x, loss), part, 4)
            return torch.cat(gradients)

    @torch.no_grad()
    def _pass(
        self,
        model: nn.Module,
        dense: DensePass | None,
        images: Tensor,
        extras: Collection[str],
        dtype: torch.dtype,
    ) -> Features:
        if dense is None:
            exact, device = dtype == torch.float32, images.device
            with no_autocast(device) if exact else torch.autocast(device.type, dtype):
                return self._read(model, images, extras)
        maps, stages = dense(images, "moments" in extras)
        peaks = maps.amax(dim=(2, 3)).float() if "peaks" in extras else None
        return self._features(maps.float().mean(dim=(2, 3)), peaks, stages)

    def _copy_for(self, images: Tensor) -> tuple[nn.Module, DensePass | None]:
        if images.device not in self._copies:
            with torch.inference_mode(False), torch.no_grad():
                self._copies[images.device] = self._tuned(images[:2])
        return self._copies[images.device]

    def _tuned(self, images: Tensor) -> tuple[nn.Module, DensePass | None]:
        """Other people's architectures must show that the copy gives their own features."""
        spared = {name for name, _ in self.layout.stages} | set(self.layout.head.modules)
        if type(self.model) is DenseNet and self.layout.head == HeadForm(("fc",)):
            folded = folded_copy(self.model, spared)
            return folded, DensePass(folded, self.dtype)
        plain = super().forward(images, self.extras)
        try:
            folded = folded_copy(self.model, spared)
            tuned = self._pass(folded, None, _channels_last(images), self.extras, torch.float32)
            if all(a is None or same(a, b) for a, b in zip(tuned, plain, strict=True)):
                return folded, None
        except Exception:  # a model that cannot be copied, or calls `view` on channels-last maps
            pass
        return _Contiguous(self.model), None


class _Contiguous(nn.Module):
    """The original model, handed the memory layout that it expects."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def get_submodule(self, target: str) -> nn.Module:
        return self.model.get_submodule(target)

    def forward(self, images: Tensor) -> Any:
        return self.model(images.contiguous())


def _channels_last(images: Tensor) -> Tensor:
    return images.contiguous(memory_format=torch.channels_last)


def _map(function: Callable[[Tensor], Any], images: Tensor, share: int = 1) -> list[Any]:
    """A GPU takes the batch whole; a CPU takes micro-batches of 1/`share` the usual size."""
    if not images.is_cpu:
        return [function(_channels_last(images))]
    size = max(_MICRO_BATCH_PIXELS // images[0, 0].numel(), 4) // share
    return map_micro_batches(lambda part: function(_channels_last(part)), images, size)
