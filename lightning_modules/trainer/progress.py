"""Show training progress as a bar on a terminal, and as one line per epoch elsewhere."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar

from protomask.log import log


class Lines(ProgressBar):
    """A replacement for the progress bar that prints one line of metrics after each full epoch."""

    def enable(self) -> None: ...

    def disable(self) -> None: ...

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_last_batch:
            return
        figures: dict[str, Any] = dict(sorted(trainer.progress_bar_metrics.items()))
        if "lr" in trainer.callback_metrics:
            figures["lr"] = trainer.callback_metrics["lr"]
        text = ", ".join(f"{name}={value:.4g}" for name, value in figures.items())
        epoch = trainer.current_epoch
        log(f"Epoch {epoch} ({epoch + 1} of {trainer.max_epochs}): {text}")
        trainer.progress_bar_metrics.clear()  # The next epoch may have no validation.


class Bar(TQDMProgressBar):
    def get_metrics(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        """Return the metrics to show in the progress bar, including the current learning rate.

        The learning rate is read from the optimiser, because the logged `lr` metric is updated only
        at the end of an epoch.
        """
        metrics: dict[str, Any] = super().get_metrics(trainer, module)
        if trainer.optimizers:
            metrics["lr"] = f"{trainer.optimizers[0].param_groups[0]['lr']:.3g}"
        return metrics

    def on_train_start(self, *arguments: Any) -> None:
        """Set up the progress bar for the first epoch as soon as training starts.

        This normally happens in `on_train_epoch_start`, but Lightning skips that hook when it
        resumes in the middle of an epoch.
        """
        super().on_train_start(*arguments)
        self.on_train_epoch_start(*arguments)
