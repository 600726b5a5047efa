"""Check that training batches contain outlier images when the loss needs them."""

from lightning import Trainer
from torch import Tensor

from lightning_modules.labels import is_outlier
from protomask.errors import InputError


class OutlierWatch:
    """Checks that training supplies outlier images to a loss that needs them.

    Outliers are images that belong to no class. A single batch may lack them by chance, so the
    error is raised only after a whole epoch without any. A run that is shorter than an epoch is
    checked when it ends.
    """

    def __init__(self, loss: str) -> None:
        self._loss = loss
        #: Whether any batch has held an outlier, or None before the first batch.
        self._has_seen: Tensor | None = None
        self._saw_epoch_start = False
        self._saw_run_start = False

    def start_epoch(self, trainer: Trainer) -> None:
        """Turn on the check that this training epoch contains at least one outlier image.

        Outliers are images of no class, which some losses need. The check runs when the epoch ends.
        """
        # Lightning calls `on_train_epoch_start`, and thus this method, only for an epoch that runs
        # from its first batch. An epoch that is resumed midway is therefore not checked. This is
        # intended, because its few remaining batches could lack outliers by chance.
        self._saw_epoch_start = True
        if trainer.global_step == 0:
            self._saw_run_start = True

    def note(self, labels: Tensor) -> None:
        """Record whether a training batch contains an outlier, without waiting for the GPU."""
        has_outliers = is_outlier(labels).any()
        if self._has_seen is not None:
            has_outliers |= self._has_seen.to(labels.device)
        self._has_seen = has_outliers

    def end_epoch(self, trainer: Trainer) -> None:
        if self._saw_epoch_start and trainer.is_last_batch:
            self._check(trainer)

    def end_run(self, trainer: Trainer) -> None:
        if self._saw_run_start:
            self._check(trainer)

    def _check(self, trainer: Trainer) -> None:
        if self._has_seen is None or trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        if not trainer.strategy.reduce_boolean_decision(bool(self._has_seen), all=False):
            raise InputError(
                f"The loss {self._loss} needs outliers, but no training batch has held one. "
                "Give the training loaders as {'id': ..., 'ood': ...}, add images with the label "
                "-1 to your loader, or use loss='cross_entropy'."
            )
