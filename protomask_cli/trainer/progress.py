"""Progress: Lightning's bar on a terminal, and one plain line an epoch or a set anywhere else."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar

from protomask.log import log


class Lines(ProgressBar):
    def enable(self) -> None: ...

    def disable(self) -> None: ...

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_last_batch:
            figures = sorted(trainer.progress_bar_metrics.items())
            figures += [pair for pair in trainer.callback_metrics.items() if pair[0] == "lr"]  # type: ignore[misc]
            epoch, text = trainer.current_epoch, ", ".join(f"{k}={v:.4g}" for k, v in figures)
            log(f"Epoch {epoch} ({epoch + 1} of {trainer.max_epochs}): {text}")
            trainer.progress_bar_metrics.clear()  # the next epoch may have no validation


class Bar(TQDMProgressBar):
    def get_metrics(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        """A logged rate would reach the bar only when its epoch is over."""
        metrics: dict[str, Any] = super().get_metrics(trainer, module)
        if trainer.optimizers:
            metrics["lr"] = f"{trainer.optimizers[0].param_groups[0]['lr']:.3g}"
        return metrics

    def on_train_start(self, *arguments: Any) -> None:
        """An epoch that is resumed midway has no start of its own."""
        super().on_train_start(*arguments)
        self.on_train_epoch_start(*arguments)
