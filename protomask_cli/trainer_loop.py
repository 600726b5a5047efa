"""The loop of the commands. It runs a job's passes under Lightning's Trainer, on any devices."""

from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer

from datamodules import OODDataModule
from lightning_modules import OODModule
from lightning_modules.trainer.building import make_trainer
from lightning_modules.trainer.settings import trainer_arguments
from protomask.data.sets import Sets
from protomask.engine.loops import ChunkSteps, Loop, ScoringSteps
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, warn
from protomask_cli.parsing.options import TRAINING_SETTINGS

_LIMITS = ("limit_test_batches", "limit_val_batches", "limit_predict_batches", "fast_dev_run")


class TrainerLoop(Loop):
    """Runs the passes under a Trainer that is built from a user's `trainer` settings.

    A logger among those settings writes in `folder`, unless it is told where.
    """

    def __init__(self, settings: dict[str, Any], folder: Path) -> None:
        _check_settings(settings)
        defaults = {"logger": False, "enable_checkpointing": False}
        self.trainer: Trainer = make_trainer(trainer_arguments(settings, folder), defaults)
        self.is_main = self.trainer.is_global_zero
        self.device = self.trainer.strategy.root_device
        self.processes = self.trainer.world_size

    def score_sets(self, scorer: ScoringSteps, sets: Sets) -> None:
        assert isinstance(scorer, Scorer)
        module = OODModule.of_scorer(scorer)
        self.trainer.test(module, OODDataModule(sets), verbose=False)
        module.to(self.device)  # Lightning has moved it back to the CPU.

    def score_chunks(self, job: ChunkSteps) -> None:
        self.trainer.predict(_ChunkModule(job), return_predictions=False)
        self.trainer.strategy.barrier()  # The first process joins the chunks once all are done.


class _ChunkModule(LightningModule):
    """Gives each of a Trainer's processes its share of a batch job."""

    def __init__(self, job: ChunkSteps) -> None:
        super().__init__()
        self.job, self.model = job, job.model

    def predict_dataloader(self) -> Any:
        return self.job.share(self.global_rank, self.trainer.world_size)

    def transfer_batch_to_device(self, batch: Any, *where: Any) -> Any:  # type: ignore[override]
        return batch  # The job moves the images itself.

    def predict_step(self, batch: Any) -> bool:
        chunk, decoded = batch
        self.job.score(chunk, decoded)
        return True  # Lightning warns of a step that returns nothing.


def _check_settings(settings: dict[str, Any]) -> None:
    """Refuse Trainer settings that would change the scores, and warn of those that do nothing."""
    if str(settings.get("precision", 32)) not in ("32", "32-true"):
        raise InputError("trainer.precision would round the scores. evaluate has --precision.")
    for name in settings:
        if name in _LIMITS:
            raise InputError(f"Use --limit or --train-limit in place of trainer.{name}.")
        if name in TRAINING_SETTINGS:
            warn(f"trainer.{name} is not used: it concerns training.")
