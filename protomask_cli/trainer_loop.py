"""Run the commands' inference under Lightning's Trainer, on one device or several."""

import itertools
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.strategies import StrategyRegistry

from datamodules import OODDataModule
from lightning_modules import OODModule
from lightning_modules.trainer.building import make_trainer
from lightning_modules.trainer.cluster import end_with_parent
from lightning_modules.trainer.settings import trainer_arguments
from protomask.data.sets import Sets
from protomask.engine.loops import ChunkSteps, Loop, ScoringSteps
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, reason, warn
from protomask_cli.parsing.options import TRAINING_SETTINGS

_LIMITS = ("limit_test_batches", "limit_val_batches", "limit_predict_batches", "fast_dev_run")
#: The errors that end a command with one message. Any other is a bug, and keeps its traceback.
_EXPECTED_ERRORS = (InputError, OSError, ModuleNotFoundError, torch.OutOfMemoryError)


class TrainerLoop(Loop):
    """Runs inference over datasets with a Lightning Trainer built from the user's settings.

    If the settings include a Lightning logger, its `save_dir` defaults to `folder`.
    """

    def __init__(self, settings: dict[str, Any], folder: Path) -> None:
        _check_settings(settings)
        if "strategy" in settings:
            settings = settings | {"strategy": _without_spawning(settings["strategy"])}
        defaults = {"logger": False, "enable_checkpointing": False}
        self.trainer: Trainer = make_trainer(trainer_arguments(settings, folder), defaults)
        end_with_parent(self.trainer)
        self.is_main = self.trainer.is_global_zero
        self.device = self.trainer.strategy.root_device
        self.processes = self.trainer.world_size

    def score_sets(self, scorer: ScoringSteps, sets: Sets) -> None:
        assert isinstance(scorer, Scorer)
        module = OODModule.of_scorer(scorer)
        self.trainer.test(module, OODDataModule(sets), verbose=False)
        module.to(self.device)  # Lightning has moved it back to the CPU.

    def score_chunks(self, job: ChunkSteps) -> None:
        module = _ChunkModule(job)
        self.trainer.predict(module, return_predictions=False)
        # Only the main process raises the error. If another did, Lightning would kill the main one.
        if module.error and self.is_main:
            raise module.error


class _ChunkModule(LightningModule):
    """A LightningModule that divides a `protomask predict --out` job among processes.

    In each step, every process scores one chunk of the images. The processes then exchange their
    status: each has scored a chunk, has run out of chunks, or has met an error.

    This lets them all stop at the same step. They stop when all have run out of chunks, or as soon
    as one of them reports an error or dies.
    """

    def __init__(self, job: ChunkSteps) -> None:
        super().__init__()
        self.job, self.model = job, job.model
        #: The first error that any of the processes has met.
        self.error: Exception | None = None
        self._is_over = False
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_predict_start(self) -> None:
        # Lightning's handler starts a broadcast, which would deadlock with a step's exchange.
        signal.signal(signal.SIGTERM, self._on_sigterm)
        self._share = self.job.share(self.global_rank, self.trainer.world_size)

    def predict_dataloader(self) -> Iterator[int]:
        return itertools.takewhile(lambda _: not self._is_over, itertools.count())

    def predict_step(self, step: int) -> bool:
        if not self._is_over:  # Lightning fetches one step ahead.
            outcomes = self._from_all_processes(self._score_next())
            self.error = next((each for each in outcomes if isinstance(each, Exception)), None)
            self._is_over = self.error is not None or not any(outcomes)
        return True  # Lightning warns of a step that returns nothing.

    def _score_next(self) -> bool | Exception:
        """Score this process's next chunk of images.

        Return True if a chunk was scored, and False if none is left. If an expected error occurs,
        such as bad input, return the exception, so that the caller can send it to the other
        processes.
        """
        try:
            work = next(self._share, None)
            if work is not None:
                self.job.score(*work)
        except _EXPECTED_ERRORS as error:
            return error
        return work is not None

    def _from_all_processes(self, outcome: bool | Exception) -> list[bool | Exception]:
        outcomes = [outcome] * self.trainer.world_size
        if len(outcomes) > 1:
            try:
                torch.distributed.all_gather_object(outcomes, outcome)
            except RuntimeError as error:
                raise ConnectionError(
                    "Another process of this job has stopped. --resume continues the job. "
                    f"PyTorch says: {reason(error)}"
                ) from error
        return outcomes


def _without_spawning(strategy: Any) -> Any:
    """Return the Lightning `strategy`, changed if needed so that it does not spawn or fork.

    For example, "ddp_spawn" becomes "ddp", which starts each process by running the command again.
    A strategy that is given as a dict loses its `start_method`.
    """
    # Spawned or forked processes would store their results in copies of our objects, and the main
    # process would never see those results. `ddp` divides the work in the same way.
    if isinstance(strategy, dict):
        return {
            key: _without_spawning(value) if key == "init_args" else value
            for key, value in strategy.items()
            if key != "start_method"
        }
    if isinstance(strategy, str) and strategy in StrategyRegistry:
        start_method = StrategyRegistry[strategy]["init_params"].get("start_method", "popen")
        return strategy if start_method == "popen" else "ddp"
    return strategy


def _check_settings(settings: dict[str, Any]) -> None:
    """Raise an error for Trainer settings that would change the OOD scores.

    Settings that apply only to training get a warning, because they have no effect here.
    """
    if str(settings.get("precision", 32)) not in ("32", "32-true"):
        raise InputError(
            "trainer.precision would round the scores. Leave it out. "
            "To run the model in lower precision, evaluate has --precision."
        )
    for name in settings:
        if name in _LIMITS:
            raise InputError(f"Use --limit or --train-limit in place of trainer.{name}.")
        if name in TRAINING_SETTINGS:
            warn(f"trainer.{name} is not used: it applies only to training.")
