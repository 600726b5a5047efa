"""The loss that a `ClassifierModule` trains with when its `loss` argument is a name."""

import math

from torch import Tensor

from lightning_modules import losses
from lightning_modules.hyperparameters import FUNCTION
from lightning_modules.labels import are_soft, as_class_indices, is_outlier
from lightning_modules.outlier_watch import OutlierWatch
from protomask.errors import InputError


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
        self._needs_outliers = losses.needs_outliers(name)
        self._function = None if name == FUNCTION else losses.loss_named(name)

    def start_run(self) -> None:
        """Forget the outliers that an earlier training run has seen."""
        self.outlier_watch = OutlierWatch(self.name)

    def __call__(self, logits: Tensor, labels: Tensor, class_weights: Tensor | None) -> Tensor:
        if self._function is None:
            return logits.new_full((), math.nan)
        labels = as_class_indices(labels)
        if class_weights is not None:
            class_weights = class_weights.to(logits.dtype)

        is_training = logits.requires_grad
        if is_training and self._needs_outliers:
            self.outlier_watch.note(labels)
        elif not is_training and not self._needs_outliers:
            # A validation loader may hold outliers, about which this loss says nothing.
            is_known = ~is_outlier(labels)
            logits, labels = logits[is_known], labels[is_known]
        try:
            return self._function(logits, labels, class_weights)
        except IndexError as error:
            raise InputError(self._label_problem(labels, logits.shape[1])) from error

    def image_weights(self, labels: Tensor, class_weights: Tensor | None) -> Tensor | None:
        """Return how much each image counts in its batch's loss, or None if all count equally.

        A validation loss is the mean of its batches' losses under these weights. So it does not
        depend on how the images were divided into batches.
        """
        if self._needs_outliers:
            return None
        labels = as_class_indices(labels)
        is_known = ~is_outlier(labels)
        if class_weights is None or are_soft(labels):
            return is_known
        return is_known * class_weights[labels.clamp(min=0)]

    def _label_problem(self, labels: Tensor, class_count: int) -> str:
        if labels.max() >= class_count:
            return (
                f"An image has the label {int(labels.max())}, but the network has {class_count} "
                "outputs. Count the classes from 0, and give the network one output for each."
            )
        return (
            f"A training image has the label {int(labels.min())}, which marks an outlier, but the "
            f"loss {self.name} takes no outliers. Remove them, or use loss='outlier_exposure'."
        )
