"""The learning rate over a run."""

import math
from collections.abc import Sequence
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

SHAPES = ("multistep", "cosine", "constant")


class Schedule(LRScheduler):
    """`multistep` falls tenfold at each of the `milestones`, in percent of the `length`.

    A checkpoint gives it only its place. So a resumed run takes the rate, the optimiser's other
    settings and the length that it was given, where PyTorch's schedulers would restore the old.
    """

    def __init__(
        self, optimizer: Optimizer, shape: str, length: float, milestones: Sequence[float]
    ) -> None:
        self.shape, self.length, self.milestones = shape, length, milestones
        super().__init__(optimizer)
        self.settings = [dict(group) for group in optimizer.param_groups]

    def get_lr(self) -> list[Any]:
        factor = 1.0
        if self.shape == "multistep":
            factor = 0.1 ** sum(100 * self.last_epoch >= at * self.length for at in self.milestones)
        elif self.shape == "cosine":
            factor = (1 + math.cos(math.pi * self.last_epoch / self.length)) / 2
        return [factor * rate for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Lightning has just restored the optimiser."""
        self.last_epoch = state_dict["last_epoch"]
        groups = self.optimizer.param_groups
        for group, settings, rate in zip(groups, self.settings, self.get_lr(), strict=True):
            group.update(settings, lr=rate)
