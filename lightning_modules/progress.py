"""Lightning's progress bar, saying which set an evaluation is at."""

from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar

from lightning_modules.ood import OODModule


class ProgressBar(TQDMProgressBar):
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
