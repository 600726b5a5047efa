"""The loss that a `ClassifierModule` trains with when its `loss` argument is a name."""

import math

from torch import Tensor

from lightning_modules import losses
from lightning_modules.hyperparameters import FUNCTION
from lightning_modules.outlier_watch import OutlierWatch


class BuiltinLoss:
    """Computes one of protomask's own losses, and records whether it gets the outliers it needs.

    Args:
        name: The name of the loss, with any settings, as in `logitnorm:temperature=0.02`. It may
            also be the placeholder that a checkpoint stores for a user's own function. The loss is
            then unknown, and its value is NaN.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.outlier_watch = OutlierWatch(name)
        self._function = None if name == FUNCTION else losses.loss_named(name)

    def start_run(self) -> None:
        """Forget the outliers that an earlier training run has seen."""
        self.outlier_watch = OutlierWatch(self.name)

    def __call__(self, logits: Tensor, labels: Tensor, class_weights: Tensor | None) -> Tensor:
        if self._function is None:
            return logits.new_full((), math.nan)
        is_training = logits.requires_grad
        if is_training and losses.needs_outliers(self.name):
            self.outlier_watch.note(labels)
        if class_weights is not None:
            class_weights = class_weights.to(logits.dtype)
        return self._function(logits, labels, class_weights)
