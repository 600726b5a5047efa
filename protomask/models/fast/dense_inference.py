"""A DenseNet's inference pass with no concatenation, and with its transitions reordered."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.models.features import channel_moments
from protomask.models.hardware import float64_device

_BUFFER_BYTES = 7 * 2**19  # what stays in a core's share of the cache, as measured
_Step = Callable[[Tensor], Tensor]


class DensePass:
    """Built from a folded DenseNet. Maps are held as N x H x W x C throughout."""

    def __init__(self, model: Any, dtype: torch.dtype) -> None:
        parts, self.dtype = model.features, dtype
        self.stem = _conv(parts.stem, dtype)
        self.blocks = [
            [
                (
                    _norm_relu(layer.norm1, dtype),
                    _conv(layer.conv1, dtype, relu=True),
                    _conv(layer.conv2, dtype),
                )
                for layer in block.values()
            ]
            for block in (parts.block1, parts.block2, parts.block3)
        ]
        transitions = (parts.transition1, parts.transition2)
        norms = [transition.norm for transition in transitions] + [parts.norm]
        self.widths = [norm.num_features for norm in norms]
        self.activations = [_norm_relu(norm, dtype) for norm in norms]
        self.transitions = [_conv(transition.conv, dtype) for transition in transitions]

    def __call__(self, images: Tensor, moments: bool) -> tuple[Tensor, list[Tensor]]:
        """The last feature map as N x C x H x W, and each stage's moments if asked for."""
        maps, stages = self.stem(images.to(self.dtype).permute(0, 2, 3, 1)), []
        for stage, width in enumerate(self.widths):
            if moments:
                stages.append(channel_moments(maps.permute(0, 3, 1, 2)))
            fit = _BUFFER_BYTES // (maps.shape[1] * maps.shape[2] * width * maps.element_size())
            parts = maps.split(1 << max(fit.bit_length() - 1, 0)) if maps.is_cpu else [maps]
            maps = torch.cat([self._stage(stage, part) for part in parts])
        return maps.permute(0, 3, 1, 2), stages

    def _stage(self, stage: int, maps: Tensor) -> Tensor:
        stack, filled = maps.new_empty(*maps.shape[:3], self.widths[stage]), maps.shape[3]
        stack[..., :filled] = maps
        for activate, bottleneck, grow in self.blocks[stage]:
            new = grow(bottleneck(activate(stack[..., :filled])))
            stack[..., filled : filled + new.shape[3]] = new
            filled += new.shape[3]
        maps = self.activations[stage](stack)
        if stage == len(self.transitions):
            return maps
        # Averaging commutes with a 1 x 1 convolution, and leaves it a quarter of the work.
        pooled = F.avg_pool2d(maps.permute(0, 3, 1, 2), 2)
        return self.transitions[stage](pooled.permute(0, 2, 3, 1))


def _norm_relu(norm: Any, dtype: torch.dtype) -> _Step:
    stored = norm.weight, norm.bias, norm.running_mean, norm.running_var
    weight, bias, mean, variance = (
        part.to(float64_device(part.device)).double() for part in stored
    )
    scale = weight * (variance + norm.eps).rsqrt()
    shift, scale = (part.to(dtype).to(norm.weight.device) for part in (bias - mean * scale, scale))
    return lambda maps: torch.addcmul(shift, maps, scale).relu_()


def _conv(conv: nn.Conv2d, dtype: torch.dtype, relu: bool = False) -> _Step:
    weight = conv.weight.to(dtype)
    bias = None if conv.bias is None else conv.bias.to(dtype)
    padding = [conv.kernel_size[0] // 2] * 2
    geometry = (padding, [1, 1], [1, 1], 1)  # then stride, dilation and groups

    def portable(maps: Tensor) -> Tensor:
        result = F.conv2d(maps.permute(0, 3, 1, 2), weight, bias, padding=padding)
        return (result.relu_() if relu else result).permute(0, 2, 3, 1)

    def packed(maps: Tensor) -> Tensor:
        """oneDNN with the weights laid out beforehand and the ReLU inside the kernel."""
        return torch.ops.mkldnn._convolution_pointwise(
            maps.permute(0, 3, 1, 2), blocked, bias, *geometry, "relu" if relu else "none", [], ""
        ).permute(0, 2, 3, 1)

    if not weight.is_cpu:
        return portable
    try:  # These are torch.compile's private operators, which some builds lack.
        shape = [4, conv.in_channels, 16, 16]
        blocked = torch.ops.mkldnn._reorder_convolution_weight(weight, *geometry, shape)
        packed(weight.new_zeros(1, 4, 4, conv.in_channels))
    except (AttributeError, RuntimeError):
        return portable
    return packed
