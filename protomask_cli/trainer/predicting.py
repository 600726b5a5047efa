"""A batch job under Lightning's Trainer, which starts a process for each device."""

from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer

from protomask.guard.batch_job import BatchJob


def predict_under(trainer: Trainer, job: BatchJob) -> None:
    def loop() -> None:
        trainer.predict(_JobModule(job), return_predictions=False)
        trainer.strategy.barrier()

    job.run(loop, trainer.is_global_zero)


class _JobModule(LightningModule):
    def __init__(self, job: BatchJob) -> None:
        super().__init__()
        self.job, self.guard = job, job.predictor.guard

    def predict_dataloader(self) -> Any:
        return self.job.share(self.global_rank, self.trainer.world_size)

    def transfer_batch_to_device(self, batch: Any, *where: Any) -> Any:  # type: ignore[override]
        return batch

    def predict_step(self, batch: Any) -> Path:
        self.job.score(*batch)
        return batch[0].file
