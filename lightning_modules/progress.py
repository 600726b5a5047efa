"""Lightning's progress bar, saying the rate of a training and the set of an evaluation."""

from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar

from lightning_modules.ood import OODModule


class ProgressBar(TQDMProgressBar):
    def get_metrics(self, trainer: Trainer, module: LightningModule) -> dict[str, Any]:
        """A logged rate would reach the bar only when its epoch is over."""
        metrics: dict[str, Any] = super().get_metrics(trainer, module)
        if trainer.optimizers:
            metrics["lr"] = f"{trainer.optimizers[0].param_groups[0]['lr']:.3g}"
        return metrics

    def on_validation_batch_start(
        self, trainer: Trainer, module: LightningModule, *rest: Any
    ) -> None:  # type: ignore[override]
        super().on_validation_batch_start(trainer, module, *rest)
        if isinstance(module, OODModule):
            self.val_progress_bar.set_description("Fitting", refresh=False)

    def on_test_batch_start(  # type: ignore[override]
        self, trainer: Trainer, module: OODModule, batch: Any, batch_idx: int, loader: int = 0
    ) -> None:
        super().on_test_batch_start(trainer, module, batch, batch_idx, loader)
        self.test_progress_bar.set_description(f"Scoring {module.sets[loader]}", refresh=False)
