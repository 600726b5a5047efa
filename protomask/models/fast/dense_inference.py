"""A DenseNet's inference pass with no concatenation, and with its transitions reordered."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.models.backbones.densenet import GROWTH
from protomask.models.extraction.features import channel_moments
from protomask.models.hardware import float64_device

_BUFFER_BYTES = 7 * 2**19  # what stays in a core's share of the cache, as measured
_Step = Callable[[Tensor], Tensor]


class DensePass:
    """Built from a DenseNet in evaluation mode. Maps are channels-last throughout."""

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
        """The last feature map, and each stage's moments if asked for."""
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
        # Averaging commutes with a 1 x 1 convolution, and leaves it a quarter of the work.
        return self.transitions[stage](F.avg_pool2d(maps, 2))


def _layer(layer: Any, dtype: torch.dtype) -> _Step:
    """BatchNorm, ReLU, 1 x 1 convolution, BatchNorm, ReLU, 3 x 3 convolution."""
    device = layer.conv1.weight.device
    gain, bias = _affine(layer.norm2)
    weight = gain[:, None] * _double(layer.conv1.weight).flatten(1)
    if dtype == torch.float32:
        activate, scale, shift = _clamp(layer.norm1)
        weight, bias = weight * scale, bias + weight @ shift
    else:  # too few digits to add a shift that the convolution takes away again
        activate = _norm_relu(layer.norm1, dtype)
    weight, bias = (part.float().to(device) for part in (weight[:, :, None, None], bias))
    bottleneck = _conv(weight, bias, dtype)
    grow = _conv(layer.conv2.weight, layer.conv2.bias, dtype)
    return lambda maps: grow(bottleneck(activate(maps)).relu_())


def _clamp(norm: Any) -> tuple[_Step, Tensor, Tensor]:
    """relu(s x + t) is s clamp(x) + t, with the bound at -t / s: one pass over the maps, not two.

    Gives the clamp, and the s and t that the next layer must take in.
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
    """A BatchNorm as a scale and a shift, in float64."""
    scale = _double(norm.weight) * (_double(norm.running_var) + norm.eps).rsqrt()
    return scale, _double(norm.bias) - _double(norm.running_mean) * scale


def _double(tensor: Tensor) -> Tensor:
    return tensor.to(float64_device(tensor.device)).double()


def _conv(weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> _Step:
    weight = weight.detach().to(dtype, memory_format=torch.channels_last)
    bias = None if bias is None else bias.detach().to(dtype)
    return partial(F.conv2d, weight=weight, bias=bias, padding=weight.shape[2] // 2)
