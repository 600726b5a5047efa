"""Stop a training run at any step, in a way that lets Lightning resume from exactly that step."""

import math
import os
import signal
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer

from lightning_modules.averaging import added_epochs, restore_raw_weights
from protomask.errors import InputError, option

#: A loss above this has diverged. Guessing among a million classes gives a loss of only 14.
_DIVERGED_LOSS = 1000
#: The codes for why a process wants to stop. Any greater code is the number of a signal.
_NO_REASON, _OUT_OF_TIME = 0, 1


class SignalledError(Exception):
    """An exception that ends `Trainer.fit` immediately when a signal has interrupted training.

    It is raised after the checkpoint has been saved. Unlike a normal stop, it skips the validation
    and Lightning's end-of-epoch hooks.
    """


class LastCheckpoint(Checkpoint):
    """A callback that saves a checkpoint after each epoch, and also when the run stops mid-epoch.

    On SIGTERM or SLURM's SIGUSR1, it finishes the current step, saves, and stops the run.
    Lightning's own signal handlers would either save nothing, or save in the middle of a step.

    Pass `max_steps` and `max_time` to this callback, not to the Trainer. A run that hits either
    limit can then resume without repeating any step, and its `max_time` counts from zero again.

    Args:
        path: The checkpoint file, which is overwritten each time.
        marks: Extra entries to add to every checkpoint, such as hashes of the training images.
        max_steps: The number of optimiser steps after which to stop, as for the Trainer.
        max_time: The duration after which to stop, in any form that the Trainer accepts.
    """

    def __init__(
        self,
        path: Path,
        marks: Mapping[str, Any],
        max_steps: int | None = None,
        max_time: Any = None,
    ) -> None:
        self._path = path
        self._marks = {"job": os.environ.get("SLURM_JOB_ID"), **marks}
        self._max_steps = math.inf if max_steps in (None, -1) else max_steps
        self._max_seconds = Timer(max_time).time_remaining() or math.inf
        self._deadline = math.inf
        self._stored_random_states: list[torch.Tensor] = []
        #: The signal that this process has received, or 0.
        self._received_signal = 0
        #: The signal that all processes have agreed to stop for, or 0.
        self.signal = 0
        #: Whether the run has stopped within an epoch.
        self.is_cut = False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._listen_for_signals()
        _restore_random_states(self._stored_random_states, module.device)
        if trainer.world_size > 1:
            # The processes agree on a stop through the CPUs, so as not to wait for the GPUs.
            self._cpu_group: Any = dist.new_group(backend="gloo")
        self._deadline = time.monotonic() + self._max_seconds
        self.is_cut = trainer.global_step >= self._max_steps
        trainer.should_stop = self.is_cut

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self.is_cut:  # `min_epochs` or `min_steps` has overruled the stop.
            raise SignalledError

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Half-accumulated gradients cannot be saved, and an epoch's last step is saved later.
        has_stepped = (batch_idx + 1) % trainer.accumulate_grad_batches == 0
        if not has_stepped or trainer.is_last_batch:
            return
        if self._agree_to_stop(trainer):
            self.is_cut = True
            trainer.should_stop = True
            trainer.limit_val_batches = 0  # Lightning would otherwise validate before it stops.
            self._save(trainer)

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, *rest: Any
    ) -> None:
        """Save a checkpoint and stop if a signal arrives during the end-of-epoch validation."""
        is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if is_last_epoch and added_epochs(trainer, module):
            return  # StochasticWeightAveraging cannot resume within the epoch that it adds.
        if trainer.is_last_batch and self._agree_to_stop(trainer) and self.signal:
            self.is_cut = True
            restore_raw_weights(trainer, module)
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.should_stop and not trainer.is_last_batch:
            return  # Lightning also calls this hook for an epoch that was stopped midway.
        if self._agree_to_stop(trainer):
            trainer.should_stop = True
        if trainer.current_epoch + 1 == trainer.max_epochs:
            self.signal = 0  # The run is complete, so it ends as usual.
        self._save(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.update(self._marks, random_states=_random_states(module.device))

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._stored_random_states = checkpoint.get("random_states", [])

    def _listen_for_signals(self) -> None:
        """Install handlers for SIGTERM and, under SLURM, for SIGUSR1.

        Lightning restores the previous handlers after the run.
        """
        if threading.current_thread() is not threading.main_thread():
            return
        signal.signal(signal.SIGTERM, self._note_signal)
        if "SLURM_JOB_ID" in os.environ:
            signal.signal(signal.SIGUSR1, self._note_signal)

    def _note_signal(self, number: int, frame: Any) -> None:
        self._received_signal = number

    def _agree_to_stop(self, trainer: Trainer) -> bool:
        """Return whether any process has received a signal, or reached the time or step limit.

        All processes must call this together. It sets `self.signal` to the same value on each.
        """
        reason = self._own_reason()
        if trainer.world_size > 1:
            shared = torch.tensor(reason)
            dist.all_reduce(shared, dist.ReduceOp.MAX, self._cpu_group)
            reason = int(shared)
        self.signal = reason if reason > _OUT_OF_TIME else 0
        return reason != _NO_REASON or trainer.global_step >= self._max_steps

    def _own_reason(self) -> int:
        if self._received_signal:
            return self._received_signal
        return _OUT_OF_TIME if time.monotonic() > self._deadline else _NO_REASON

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)
        if self.signal:
            raise SignalledError


class StopIfDiverged(Callback):
    """A callback that raises an error at the end of an epoch if training has diverged.

    It runs before the epoch's checkpoint is saved, so the last good checkpoint is kept.
    """

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        loss = float(module.metrics["train/"]["loss"].compute())
        are_finite = torch.stack([weight.isfinite().all() for weight in module.parameters()])
        if not are_finite.all():
            problem = "the weights are not finite"
        elif loss > _DIVERGED_LOSS:
            problem = f"the loss is {loss:.3g}"
        else:
            return
        raise InputError(
            f"Training has diverged in epoch {trainer.current_epoch}: {problem}. "
            f"Lower {option('lr')}."
        )


def _random_states(device: torch.device) -> list[torch.Tensor]:
    """Return a list with the CPU's random generator state, and the GPU's if `device` is CUDA."""
    states = [torch.get_rng_state()]
    if device.type == "cuda":
        states.append(torch.cuda.get_rng_state())
    return states


def _restore_random_states(states: list[torch.Tensor], device: torch.device) -> None:
    if states:
        torch.set_rng_state(states[0])
    if len(states) > 1 and device.type == "cuda":
        torch.cuda.set_rng_state(states[1])
