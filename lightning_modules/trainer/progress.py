"""Showing progress: Lightning's bar on a terminal, and one plain line an epoch elsewhere."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar

from protomask.log import log


class Lines(ProgressBar):
    """Logs one line of figures after each whole epoch."""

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
        """Add the current learning rate, since the logged one arrives only after its epoch."""
        metrics: dict[str, Any] = super().get_metrics(trainer, module)
        if trainer.optimizers:
            metrics["lr"] = f"{trainer.optimizers[0].param_groups[0]['lr']:.3g}"
        return metrics

    def on_train_start(self, *arguments: Any) -> None:
        """Set the bar up now, since Lightning skips the epoch's start when it resumes midway."""
        super().on_train_start(*arguments)
        self.on_train_epoch_start(*arguments)
