"""Stopping a training run at any step, so that Lightning can carry on from exactly there."""

import math
import os
import signal
import threading
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer

from lightning_modules.averaging import restore_raw_weights
from protomask.errors import InputError

#: A guess among a million classes has a loss of 14.
_DIVERGED_LOSS = 1000


class SignalledError(Exception):
    """The run has been saved, and leaves the Trainer without a validation or an epoch's end."""


class LastCheckpoint(Checkpoint):
    """Rewrites one file after each epoch, and where the run stops within one.

    SIGTERM, and SLURM's SIGUSR1, stop the run after the step that is under way. Lightning's own
    handlers would save nothing, or save in the middle of a step. `max_steps` and `max_time` are
    counted here too: with its own, Lightning repeats an epoch's end on resuming, and never gives
    a resumed run more time.
    """

    def __init__(self, path: Path, max_steps: int | None = None, max_time: Any = None) -> None:
        self.path = path
        self._max_steps = math.inf if max_steps in (None, -1) else max_steps
        self._deadline = Timer(max_time).time_remaining() or math.inf
        self._random_states: list[torch.Tensor] = []
        self._noted = 0
        #: The signal that all processes know of, or 0; and whether an epoch was cut short.
        self.signal, self.is_cut = 0, False
        #: More entries for the file.
        self.marks: dict[str, Any] = {"job": os.environ.get("SLURM_JOB_ID")}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if threading.current_thread() is threading.main_thread():  # Lightning restores them after
            signal.signal(signal.SIGTERM, self._note)
            if "SLURM_JOB_ID" in os.environ:
                signal.signal(signal.SIGUSR1, self._note)
        for state in self._random_states[:1]:
            torch.set_rng_state(state)
        for state in self._random_states[1:] if module.device.type == "cuda" else ():
            torch.cuda.set_rng_state(state)
        if trainer.world_size > 1:  # to agree on a stop through the GPUs would wait for them
            self._hosts: Any = dist.new_group(backend="gloo")
        self._deadline += time.monotonic()
        trainer.should_stop = self.is_cut = trainer.global_step >= self._max_steps

    def on_train_batch_start(self, trainer: Trainer, *rest: Any) -> None:
        if self.is_cut:  # `min_epochs` or `min_steps` has overruled the stop
            raise SignalledError

    def on_train_batch_end(self, trainer: Trainer, *rest: Any) -> None:
        # Gradients that are half accumulated cannot be saved. An epoch's last step is saved later.
        has_stepped = (rest[-1] + 1) % trainer.accumulate_grad_batches == 0
        if has_stepped and not trainer.is_last_batch and self._is_due(trainer):
            trainer.should_stop, trainer.limit_val_batches, self.is_cut = True, 0, True
            self._save(trainer)

    def on_validation_batch_end(self, trainer: Trainer, *rest: Any) -> None:
        if trainer.is_last_batch and self._is_due(trainer) and self.signal:
            self.is_cut = True
            restore_raw_weights(trainer, trainer.lightning_module)
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_last_batch or not trainer.should_stop:
            trainer.should_stop |= self._is_due(trainer)
            if trainer.current_epoch + 1 == trainer.max_epochs:
                self.signal = 0  # the run is whole
            self._save(trainer)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        on_gpu = [torch.cuda.get_rng_state()] if module.device.type == "cuda" else []
        checkpoint.update(self.marks, random_states=[torch.get_rng_state(), *on_gpu])

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self._random_states = checkpoint.get("random_states", [])

    def _is_due(self, trainer: Trainer) -> bool:
        """Whether any process has a reason to stop. All of them then know of its signal."""
        reason = self._noted or int(time.monotonic() > self._deadline)
        if trainer.world_size > 1:
            dist.all_reduce(shared := torch.tensor(reason), dist.ReduceOp.MAX, self._hosts)
            reason = int(shared)
        self.signal = reason if reason > 1 else 0
        return reason > 0 or trainer.global_step >= self._max_steps

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
        if self.signal:
            raise SignalledError

    def _note(self, number: int, frame: Any) -> None:
        self._noted = number


class StopIfDiverged(Callback):
    """It comes before the epoch's checkpoint, so the last good one stays."""

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        problem, loss = None, float(module.metrics["train/"]["loss"].compute())
        if not torch.stack([weight.isfinite().all() for weight in module.parameters()]).all():
            problem = "the weights are not finite"
        elif loss > _DIVERGED_LOSS:
            problem = f"the loss is {loss:.3g}"
        if problem:
            epoch = trainer.current_epoch
            raise InputError(f"Training has diverged in epoch {epoch}: {problem}. Lower --lr.")
