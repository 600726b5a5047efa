"""Stopping a training run at any step, and carrying on from exactly there."""

import os
import signal
import threading
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint


class Place(NamedTuple):
    """The next batch of a run."""

    epoch: int = 0
    batch: int = 0


def place_after(checkpoint: dict[str, Any]) -> Place:
    batches = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
    if batches["is_last_batch"]:
        return Place(checkpoint["epoch"] + 1, 0)
    return Place(checkpoint["epoch"], batches["current"]["completed"])


class LastCheckpoint(Checkpoint):
    """Rewrites one file after each epoch, and where the run stops within one.

    SIGTERM, and SLURM's SIGUSR1, stop the run after the step that is under way. Lightning's own
    handlers would save nothing, or save in the middle of a step.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        #: The signal that stopped the run, if one did.
        self.signalled: int | None = None
        self.finished = True
        #: More entries for the file.
        self.marks = {"split_rule": 2}

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():  # Lightning restores them after
            signal.signal(signal.SIGTERM, self._note)
            if "SLURM_JOB_ID" in os.environ:
                signal.signal(signal.SIGUSR1, self._note)

    def on_train_batch_end(self, trainer: Trainer, *rest: Any) -> None:
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
        if done % trainer.accumulate_grad_batches == 0 and self._stops(trainer):
            trainer.limit_val_batches = 0  # a kill may follow before a validation has ended

    def on_validation_batch_end(self, trainer: Trainer, *rest: Any) -> None:
        if not trainer.should_stop and self._stops(trainer):
            self.on_train_epoch_end(trainer, trainer.lightning_module)

    def _stops(self, trainer: Trainer) -> bool:
        """Whether any process has had a signal. All of them then know which."""
        any_process = partial(trainer.strategy.reduce_boolean_decision, all=False)
        if not any_process(self.signalled is not None):
            return False
        is_final = any_process(self.signalled == signal.SIGTERM)
        self.signalled = signal.SIGTERM if is_final else signal.SIGUSR1
        trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
        trainer.should_stop = True
        return True

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        batches = trainer.fit_loop.epoch_loop.batch_progress
        self.finished = batches.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
        # Gradients that are half accumulated cannot be saved; the earlier file then stands.
        if (
            batches.is_last_batch
            or batches.current.completed % trainer.accumulate_grad_batches == 0
        ):
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.marks, job=os.environ.get("SLURM_JOB_ID"))

    def _note(self, number: int, frame: Any) -> None:
        self.signalled = number


def set_loop_counters(checkpoint: dict[str, Any], start: Place) -> None:
    """Point them at the next batch. Lightning counts an epoch that was cut short as done, and,
    under `max_steps`, one that has just ended twice."""
    loop, (epoch, batch) = checkpoint["loops"]["fit_loop"], start
    begun = epoch + (batch > 0)
    epochs = {"ready": begun, "started": begun, "processed": epoch, "completed": epoch}
    loop["epoch_progress"] = {"total": epochs, "current": dict(epochs)}
    batches = loop["epoch_loop.batch_progress"]
    batches |= {"current": dict.fromkeys(batches["current"], batch), "is_last_batch": False}
