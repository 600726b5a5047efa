"""BatchNorm over the batch of all processes, so that their number does not change the result."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.nn.functional import all_reduce


def share_batch_statistics(model: nn.Module, device: torch.device) -> nn.Module:
    """PyTorch's SyncBatchNorm runs only on GPUs; on a CPU, the class below takes its place."""
    if device.type != "cpu":
        return nn.SyncBatchNorm.convert_sync_batchnorm(model)
    for module in model.modules():
        if type(module) is nn.BatchNorm2d and module.affine and module.track_running_stats:
            module.__class__ = _SharedBatchNorm2d
    return model


class _SharedBatchNorm2d(nn.BatchNorm2d):
    def forward(self: Any, input: Tensor) -> Tensor:
        if not self.training:
            return nn.BatchNorm2d.forward(self, input)
        maps = input.double()
        count = maps.new_full([maps.shape[1]], maps.numel() // maps.shape[1])
        local = torch.stack([count, maps.sum((0, 2, 3)), maps.square().sum((0, 2, 3))])
        count, total, squares = all_reduce(local)
        mean = total / count
        variance = squares / count - mean**2
        with torch.no_grad():
            self.running_mean.lerp_(mean.float(), self.momentum)
            self.running_var.lerp_((variance * count / (count - 1)).float(), self.momentum)
            self.num_batches_tracked += 1
        scale = self.weight * (variance + self.eps).rsqrt()
        shift = self.bias - mean * scale
        return (maps * scale[:, None, None] + shift[:, None, None]).to(input.dtype)
