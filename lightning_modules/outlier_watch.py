"""Check that training batches contain outlier images when the loss needs them."""

from lightning import Trainer
from torch import Tensor

from lightning_modules.labels import is_outlier
from protomask.errors import InputError


class OutlierWatch:
    """Raises an error if the loss needs outlier images but no training batch contains any.

    A single batch may lack outliers by chance. The check is therefore made only after a whole
    epoch, or at the end of a run that is shorter than an epoch.
    """

    def __init__(self, loss: str) -> None:
        self._loss = loss
        #: Whether any batch has held an outlier, or None before the first batch.
        self._has_seen: Tensor | None = None
        self._saw_epoch_start = False
        self._saw_run_start = False

    def start_epoch(self, trainer: Trainer) -> None:
        """Record that an epoch has started from its first batch.

        Only such an epoch is checked for outlier images when it ends. Lightning skips this call for
        an epoch that resumes midway, whose remaining batches could lack outliers by chance.
        """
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
