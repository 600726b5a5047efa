"""BatchNorm over the batch of all processes, so that their number does not change the result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.distributed.nn.functional import all_reduce
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode

_PLAIN = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


def share_batch_statistics(model: nn.Module, device: torch.device) -> nn.Module:
    """PyTorch's converter runs only on GPUs, and drops whatever a subclass adds, such as the
    activation of timm's BatchNormAct2d. Such layers keep their own `forward`, and only the
    `batch_norm` inside it is exchanged."""
    for name, module in list(model.named_modules()):
        if type(module) in _PLAIN and device.type == "cuda":
            model.set_submodule(name, nn.SyncBatchNorm.convert_sync_batchnorm(module))
        elif isinstance(module, _BatchNorm) and not isinstance(module, nn.SyncBatchNorm):
            module.forward = partial(_sharing, module.forward)  # type: ignore[method-assign]
    return model


def _sharing(forward: Callable[..., Tensor], *inputs: Any) -> Tensor:
    with _SharedStatistics():
        return forward(*inputs)


class _SharedStatistics(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (_batch_norm if func is F.batch_norm else func)(*args, **kwargs or {})


def _batch_norm(
    maps: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None,
    bias: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Tensor:
    if not training:
        return F.batch_norm(maps, running_mean, running_var, weight, bias, False, momentum, eps)
    exact = maps.double() if maps.is_cpu else maps.float()
    own_variance, own_mean = torch.var_mean(exact, [0, *range(2, maps.ndim)], correction=0)
    own_mean = own_mean.double()
    sums = torch.stack([torch.ones_like(own_mean), own_mean, own_variance + own_mean**2])
    count, total, squares = all_reduce(sums * (maps.numel() // maps.shape[1]))
    mean = total / count
    variance = squares / count - mean**2
    if running_mean is not None and running_var is not None:
        with torch.no_grad():
            running_mean.lerp_(mean.to(running_mean.dtype), momentum)
            running_var.lerp_((variance * count / (count - 1)).to(running_var.dtype), momentum)
    scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
    shift = (0 if bias is None else bias) - mean * scale
    by_channel = (-1, *[1] * (maps.ndim - 2))
    scale, shift = (part.to(exact.dtype).view(by_channel) for part in (scale, shift))
    return (exact * scale + shift).to(maps.dtype)
