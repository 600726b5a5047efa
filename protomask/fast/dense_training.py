"""A DenseNet training pass for CPUs, where time goes to memory traffic, not arithmetic.

Every layer of a dense block normalises the same channels with the same batch statistics, so
each channel is normalised once here, and a layer only applies its own scale and shift. The
growing stack is kept channels-first, where joining and splitting it are plain copies; the
bottleneck hands the 3 x 3 convolution the channels-last input that it wants.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.backbones.densenet import DenseNet


def training_forward(model: DenseNet, images: Tensor) -> Tensor:
    """The logits, gradients and running statistics of `model(images)` in training mode."""
    parts: Any = model.features
    maps = parts.stem(images)
    for block, transition in ((parts.block1, parts.transition1), (parts.block2, parts.transition2)):
        maps = transition.pool(_mix(_block(block, maps, transition.norm), transition.conv))
    return model.fc(_block(parts.block3, maps, parts.norm).mean(dim=(2, 3)))


def _block(block: nn.ModuleDict, maps: Tensor, final_norm: nn.BatchNorm2d) -> Tensor:
    stack: list[Tensor] = []
    moments: list[Tensor] = []

    def activate(new: Tensor, norm: Any) -> Tensor:
        batch = norm.weight.new_zeros(2, new.shape[1])
        stack.append(
            F.batch_norm(new.contiguous(), batch[0], batch[1], None, None, True, 1.0, norm.eps)
        )
        moments.append(batch)
        mean, variance = torch.cat(moments, dim=1)
        norm.running_mean.lerp_(mean, norm.momentum)
        norm.running_var.lerp_(variance, norm.momentum)
        norm.num_batches_tracked += 1
        zero, one = torch.zeros_like(mean), torch.full_like(mean, 1 - norm.eps)
        joined = torch.cat(stack, dim=1)
        return F.batch_norm(joined, zero, one, norm.weight, norm.bias, eps=norm.eps).relu_()

    layer: Any
    for layer in block.values():
        bottleneck = _mix(activate(maps, layer.norm1), layer.conv1)
        maps = layer.conv2(layer.norm2(bottleneck).relu_())
    return activate(maps, final_norm)


def _mix(maps: Tensor, conv: nn.Conv2d) -> Tensor:
    mixed = _Pointwise.apply(maps.flatten(2), conv.weight.flatten(1).to(maps.dtype))
    return mixed.unflatten(1, maps.shape[2:]).permute(0, 3, 1, 2)


class _Pointwise(torch.autograd.Function):
    """A 1 x 1 convolution from N x C x HW to N x HW x K whose gradient keeps the input's layout."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(maps, weight)
        return torch.bmm(maps.mT, weight.T.expand(len(maps), -1, -1))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        (maps, weight), (gradient,) = ctx.saved_tensors, gradients
        to_maps = torch.bmm(weight.T.expand(len(maps), -1, -1), gradient.mT)
        return to_maps, torch.bmm(maps, gradient).sum(dim=0).T
