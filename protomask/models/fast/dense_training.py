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

from protomask.models.backbones.densenet import DenseNet


def training_forward(model: DenseNet, images: Tensor) -> Tensor:
    """The logits, gradients and running statistics of `model(images)` in training mode."""
    parts: Any = model.features
    maps = parts.stem(images)
    for block, transition in ((parts.block1, parts.transition1), (parts.block2, parts.transition2)):
        maps = _Halve.apply(_mix(_block(block, maps, transition.norm), transition.conv))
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
        return _AffineReLU.apply(torch.cat(stack, dim=1), norm.weight, norm.bias)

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


class _AffineReLU(torch.autograd.Function):
    """relu(scale * x + shift) by channel. BatchNorm's kernels are the quick way to that and to the
    parameters' gradients, but take five times as long as a product for the input's."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
        zero, one = torch.zeros_like(scale), torch.ones_like(scale)
        active = torch.native_batch_norm(maps, scale, shift, zero, one, False, 0, 0)[0].relu_()
        ctx.save_for_backward(maps, active, scale, zero, one)
        return active

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        maps, active, scale, zero, one = ctx.saved_tensors
        gradient = torch.ops.aten.threshold_backward(gradients[0], active, 0)
        _, to_scale, to_shift = torch.ops.aten.native_batch_norm_backward(
            gradient, maps, scale, zero, one, None, None, False, 0, [False, True, True]
        )
        return gradient.mul_(scale.to(maps.dtype)[:, None, None]), to_scale, to_shift


class _Halve(torch.autograd.Function):
    """2 x 2 average pooling. PyTorch's own gradient for it is not vectorised."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor) -> Tensor:
        ctx.odd = (0, maps.shape[3] % 2, 0, maps.shape[2] % 2)
        return F.avg_pool2d(maps, 2)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        quarter = (gradients[0] / 4).contiguous(memory_format=torch.channels_last)
        spread = F.interpolate(quarter, scale_factor=2)
        return F.pad(spread, ctx.odd) if any(ctx.odd) else spread
