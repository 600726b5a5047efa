"""Locate a model's classification head and feature maps, by observing one forward pass."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.errors import InputError
from protomask.models.extraction.head_search import find_head
from protomask.models.extraction.heads import HeadForm
from protomask.models.hardware import device_of, exact_float32
from protomask.models.passes import Tap, WatchedPass, evaluating, same, watch

#: The functions that a model may apply between its last module's feature map and the pooling.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "none": lambda maps: maps,
    "input": lambda maps: maps,  # The feature map is the module's input, not its output.
    "relu": F.relu,
    "relu6": F.relu6,
    "silu": F.silu,
    "gelu": F.gelu,
    "hardswish": F.hardswish,
    "mish": F.mish,
    "leaky_relu": F.leaky_relu,
    "elu": F.elu,
}


@dataclass(frozen=True)
class Layout:
    """A record of where to find a model's classification head and its feature maps.

    A feature map is identified by a (module name, call index) pair. The index is needed because a
    module may run several times in one forward pass: `("relu", 1)` is the second call of `relu`.
    """

    head: HeadForm
    #: The feature map whose spatial mean enters the head, in a model that has one.
    last_map: Tap | None = None
    #: The first feature map at each resolution: in a DenseNet, after the stem and each transition.
    stages: tuple[Tap, ...] = ()
    #: The key in `ACTIVATIONS` of the function between `last_map` and the pooling.
    last_step: str = "none"
    #: For defect detection: the blocks whose outputs describe the patches, and a patch's side in
    #: pixels.
    blocks: tuple[Tap, ...] = ()
    patch_size: int = 0

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Layout":
        """Build a `Layout` from the dict that a saved file stores."""
        head = stored["head"]
        # In version 1 of the guard file, the head is the name of one nn.Linear.
        form = HeadForm((head,)) if isinstance(head, str) else HeadForm.from_dict(head)
        stages = tuple((str(name), int(call)) for name, call in stored["stages"])
        blocks = tuple((str(name), int(call)) for name, call in stored.get("blocks", ()))
        step = stored.get("last_step", "none")
        if step not in ACTIVATIONS:
            raise ValueError(f"unknown activation '{step}'")
        last = stored["last_map"]
        if last:
            last = (str(last[0]), int(last[1]))
        return cls(form, last, stages, step, blocks, stored.get("patch_size", 0))


@torch.no_grad()
def find_layout(model: nn.Module, images: Tensor, head: str | None = None) -> Layout:
    """Locate the model's classification head and feature maps, by running it on `images`.

    The head is normally detected automatically. If that fails, pass its module name as `head`.
    """
    # A model that calls squeeze() would lose the batch dimension of a single image.
    if len(images) == 1:
        images = torch.cat([images, images.flip(-1)])
    with evaluating(model), exact_float32(device_of(model)):
        seen = watch(model, images)
        vectors = [tensor for tensor in seen.inputs.values() if tensor.ndim == 2]
        if not all(tensor.isfinite().all() for tensor in vectors if tensor.is_floating_point()):
            raise InputError(
                "The model's features are NaN or infinite. Check its weights and input."
            )
        form = find_head(model, seen, len(images), head)
    source = seen.outputs if form.after else seen.inputs
    taken = [tensor for (name, _), tensor in source.items() if name == form.modules[0]][-1]
    pooled = HeadForm(form.modules[:1], after=form.after).pooled(model, [taken], len(images))
    last_map, step = None, "none"
    if len(form.modules) == 1:
        last_map, step = _last_map(seen, pooled.to(taken.dtype))
    return Layout(form, last_map, _stages(seen.outputs, len(images)), step)


def _is_map(maps: Tensor, count: int) -> bool:
    return maps.ndim == 4 and len(maps) == count and maps[0, 0].numel() > 1


def _last_map(seen: WatchedPass, pooled: Tensor) -> tuple[Tap | None, str]:
    for step, activation in ACTIVATIONS.items():
        for tap, maps in reversed((seen.inputs if step == "input" else seen.outputs).items()):
            fits = _is_map(maps, len(pooled)) and maps.shape[1] == pooled.shape[1]
            if fits and same(activation(maps).mean(dim=(2, 3)), pooled):
                return tap, step
    return None, "none"


def _stages(outputs: Mapping[Tap, Tensor], count: int) -> tuple[Tap, ...]:
    shapes = {tap: maps.shape[2:] for tap, maps in outputs.items() if _is_map(maps, count)}
    stages, side = [], float("inf")
    for tap, (height, width) in shapes.items():
        first_height, first_width = next(iter(shapes.values()))
        # The aspect ratio distinguishes an N x C x H x W map from a transformer's N x H x W x C.
        upright = abs(height * first_width / first_height - width) <= 2
        if upright and height <= 0.75 * side:
            stages.append(tap)
            side = height
    return tuple(stages)
