"""Faster DenseNet inference, which avoids concatenation and pools before each transition."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.models.backbones.densenet import GROWTH
from protomask.models.extraction.features import channel_moments
from protomask.models.hardware import float64_device

_BUFFER_BYTES = 7 * 2**19  # This much was measured to stay in one core's part of the cache.
_Step = Callable[[Tensor], Tensor]


class DensePass:
    """A faster forward pass for a DenseNet in evaluation mode, built from the model's weights.

    Layers write into a preallocated channels-last buffer, instead of concatenating their outputs.
    """

    def __init__(self, model: Any, dtype: torch.dtype) -> None:
        parts, self.dtype = model.features, dtype
        self.stem = _conv(parts.stem.weight, parts.stem.bias, dtype)
        self.blocks = [
            [_layer(layer, dtype) for layer in block.values()]
            for block in (parts.block1, parts.block2, parts.block3)
        ]
        transitions = (parts.transition1, parts.transition2)
        norms = [transition.norm for transition in transitions] + [parts.norm]
        self.widths = [norm.num_features for norm in norms]
        self.activations = [_norm_relu(norm, dtype) for norm in norms]
        self.transitions = [_conv(t.conv.weight, t.conv.bias, dtype) for t in transitions]

    def __call__(self, images: Tensor, moments: bool) -> tuple[Tensor, list[Tensor]]:
        """Run the DenseNet on a batch, and return `(last feature map, statistics)`.

        If `moments` is true, `statistics` lists the per-channel mean and standard deviation of each
        dense block's input. Otherwise, it is an empty list.
        """
        maps, stages = self.stem(images.to(self.dtype, memory_format=torch.channels_last)), []
        for stage, width in enumerate(self.widths):
            if moments:
                stages.append(channel_moments(maps))
            fit = _BUFFER_BYTES // (maps[0, 0].nbytes * width)
            parts = maps.split(1 << max(fit.bit_length() - 1, 0)) if maps.is_cpu else [maps]
            maps = torch.cat([self._stage(stage, part) for part in parts])
        return maps, stages

    def _stage(self, stage: int, maps: Tensor) -> Tensor:
        count, filled, *sides = maps.shape
        stack = maps.new_empty(count, *sides, self.widths[stage]).permute(0, 3, 1, 2)
        stack[:, :filled] = maps
        for layer in self.blocks[stage]:
            stack[:, filled : filled + GROWTH] = layer(stack[:, :filled])
            filled += GROWTH
        maps = self.activations[stage](stack)
        if stage == len(self.transitions):
            return maps
        # Average pooling commutes with a 1 x 1 convolution, and pooling first saves 75 % of its
        # work.
        return self.transitions[stage](F.avg_pool2d(maps, 2))


def _layer(layer: Any, dtype: torch.dtype) -> _Step:
    """Return a function that computes one DenseNet layer, with BatchNorm folded into its weights.

    The layer consists of BatchNorm, ReLU, 1 x 1 convolution, BatchNorm, ReLU and 3 x 3 convolution.
    """
    device = layer.conv1.weight.device
    gain, bias = _affine(layer.norm2)
    weight = gain[:, None] * _double(layer.conv1.weight).flatten(1)
    if dtype == torch.float32:
        activate, scale, shift = _clamp(layer.norm1)
        weight, bias = weight * scale, bias + weight @ shift
    else:  # Half precision has too few digits for the rewritten form, whose terms cancel.
        activate = _norm_relu(layer.norm1, dtype)
    weight, bias = (part.float().to(device) for part in (weight[:, :, None, None], bias))
    bottleneck = _conv(weight, bias, dtype)
    grow = _conv(layer.conv2.weight, layer.conv2.bias, dtype)
    return lambda maps: grow(bottleneck(activate(maps)).relu_())


def _clamp(norm: Any) -> tuple[_Step, Tensor, Tensor]:
    """Rewrite a BatchNorm followed by a ReLU as a clamp followed by a scale and a shift.

    In evaluation mode, a BatchNorm computes `scale * x + shift`. The rewrite uses this identity:

        relu(scale * x + shift) == scale * clamp(x) + shift

    Here `clamp(x)` is `max(x, -shift / scale)`, or the `min` for a channel with a negative scale.

    Return `(clamp, scale, shift)`. The caller merges the scale and the shift into the next
    convolution. Only the clamp is then left to run, which saves one pass over the feature maps.
    """
    scale, shift = _affine(norm)
    dead = scale.abs() < 1e-20
    bound = -shift / scale
    low = bound.where(~dead & (scale > 0), -torch.inf).float().to(norm.weight.device)
    high = bound.where(~dead & (scale < 0), torch.inf).float().to(norm.weight.device)
    clamp = partial(
        torch.clamp, min=low[:, None, None], max=high[:, None, None] if (scale < 0).any() else None
    )
    return clamp, scale * ~dead, shift.where(~dead, shift.relu())


def _norm_relu(norm: Any, dtype: torch.dtype) -> _Step:
    scale, shift = (part[:, None, None].to(dtype).to(norm.weight.device) for part in _affine(norm))
    return lambda maps: torch.addcmul(shift, maps, scale).relu_()


def _affine(norm: Any) -> tuple[Tensor, Tensor]:
    """Return the float64 `(scale, shift)` that a BatchNorm applies in evaluation mode."""
    scale = _double(norm.weight) * (_double(norm.running_var) + norm.eps).rsqrt()
    return scale, _double(norm.bias) - _double(norm.running_mean) * scale


def _double(tensor: Tensor) -> Tensor:
    return tensor.to(float64_device(tensor.device)).double()


def _conv(weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> _Step:
    weight = weight.detach().to(dtype, memory_format=torch.channels_last)
    bias = None if bias is None else bias.detach().to(dtype)
    return partial(F.conv2d, weight=weight, bias=bias, padding=weight.shape[2] // 2)
