"""The learning rate schedules that can be chosen by name."""

import math
from collections.abc import Sequence
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

SHAPES = ("multistep", "cosine", "constant")


class Schedule(LRScheduler):
    """A multistep, cosine or constant learning rate schedule that spans `length` steps.

    The multistep schedule divides the learning rate by 10 at each milestone. Milestones are
    percentages of `length`.

    Unlike PyTorch's schedulers, this one saves only its step count in checkpoints. A run can
    therefore be resumed with a different learning rate, momentum or `length`.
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
        # A parameter group may be added during training, for example by a fine-tuning callback. It
        # starts at its own learning rate, and then decays by the same factors as the others.
        for added in self.optimizer.param_groups[len(rates) :]:
            previous_factor = self._factor(self.last_epoch - 1)
            change = factor / previous_factor if previous_factor else 1.0
            rates.append(change * added["lr"])
        return rates

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the scheduler's step count, and reset the optimiser to this run's settings.

        When resuming, Lightning has just loaded the old run's settings, such as the momentum, into
        the optimiser. Without the reset, the user could not resume with a different value.
        """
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
