"""The named schedules of the learning rate."""

import math
from collections.abc import Sequence
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

SHAPES = ("multistep", "cosine", "constant")


class Schedule(LRScheduler):
    """Scales the learning rate by one of the `SHAPES`, over `length` steps of the scheduler.

    `multistep` falls tenfold at each of the `milestones`, which are percents of the length.

    A checkpoint restores only the position. So a resumed run takes the rate, the optimiser's other
    settings and the length that it was given, where PyTorch's schedulers would restore the old.

    A parameter group that is added later, as by a fine-tuning callback, starts at its own rate.
    From there it falls in proportion to the others.
    """

    def __init__(
        self, optimizer: Optimizer, shape: str, length: float, milestones: Sequence[float]
    ) -> None:
        self.shape, self.length, self.milestones = shape, length, milestones
        super().__init__(optimizer)
        self.settings = [dict(group) for group in optimizer.param_groups]

    def get_lr(self) -> list[Any]:
        factor = self._factor(self.last_epoch)
        rates = [factor * rate for rate in self.base_lrs]
        for added in self.optimizer.param_groups[len(rates) :]:
            previous_factor = self._factor(self.last_epoch - 1)
            change = factor / previous_factor if previous_factor else 1.0
            rates.append(change * added["lr"])
        return rates

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the stored position, and undo the settings that Lightning has just restored."""
        self.last_epoch = state_dict["last_epoch"]
        factor = self._factor(self.last_epoch)
        first_groups = self.optimizer.param_groups[: len(self.settings)]
        for group, settings, rate in zip(first_groups, self.settings, self.base_lrs, strict=True):
            group.update(settings, lr=factor * rate)

    def _factor(self, position: int) -> float:
        if self.shape == "multistep":
            passed = sum(100 * position >= percent * self.length for percent in self.milestones)
            return 0.1**passed
        if self.shape == "cosine":
            return (1 + math.cos(math.pi * position / self.length)) / 2
        return 1.0
