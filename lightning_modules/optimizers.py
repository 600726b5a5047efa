"""The optimisers that can be chosen by name."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import nn

OPTIMIZERS: dict[str, Any] = {
    "sgd": torch.optim.SGD,
    "nesterov": partial(torch.optim.SGD, nesterov=True),
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
}


def named_optimizer(
    name: str, parameters: Iterable[nn.Parameter], settings: Any, module: LightningModule
) -> torch.optim.Optimizer:
    """Build the optimiser `name`, with the learning rate, momentum and decay in `settings`."""
    values = {key: settings[key] for key in ("lr", "momentum", "weight_decay")}
    if name.startswith("adam"):
        values["betas"] = values.pop("momentum"), 0.999
    # Lightning cannot clip the gradients of a fused optimiser in float16.
    is_fused = module.device.type == "cuda" and not module.trainer.gradient_clip_val
    return OPTIMIZERS[name](parameters, fused=is_fused or None, **values)
