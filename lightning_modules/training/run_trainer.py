"""The Trainer of a training run: its defaults, its logger, and how it reads and writes files."""

import os
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO

from lightning_modules.stored_runs import is_within_epoch, without_unfinished_epoch
from lightning_modules.trainer.building import device_type, make_trainer
from lightning_modules.trainer.settings import trainer_arguments
from lightning_modules.training.data import RunData, ood_curves
from lightning_modules.training.folder import RunFolder
from lightning_modules.training.settings import Settings
from lightning_modules.training.stopping import LastCheckpoint, StopIfDiverged
from protomask.models.backbones import OURS, ModelSpec
from protomask.models.hardware import has_bfloat16
from protomask.models.loading.weight_files import read_weight_file, write_weight_file


def make_run_trainer(
    settings: Settings, data: RunData, spec: ModelSpec, folder: RunFolder, has_other_batches: bool
) -> tuple[Trainer, LastCheckpoint | None]:
    """Build the Trainer for a training run.

    Return two values: the Trainer, and the callback that saves `last.ckpt`. The callback is None if
    checkpointing is off.

    A run that was interrupted mid-epoch normally resumes at the next batch. Set `has_other_batches`
    if the batches have changed since then, for example because of a new batch size or seed. The
    interrupted epoch then restarts from its first batch.
    """
    given = _given_arguments(settings, folder)
    callbacks: list[Callback] = [StopIfDiverged()]
    if data.sets.ood:
        callbacks.append(ood_curves(settings, data))
    last = None
    if settings.model.takes_steps and given.get("enable_checkpointing") is not False:
        # `LastCheckpoint` enforces these two limits instead of the Trainer.
        max_steps, max_time = given.pop("max_steps", -1), given.pop("max_time", None)
        last = LastCheckpoint(folder.last, data.marks, max_steps, max_time)
        callbacks.append(last)

    defaults = {
        **_device_defaults(given, has_frozen_batch_norm=settings.model.fits_head),
        "default_root_dir": folder.curves,
        "callbacks": callbacks,
        "plugins": [_SafeFiles(restarts_epoch=has_other_batches)],
        "num_sanity_val_steps": 0,
    }
    return make_trainer(given, defaults, may_skip_weights=spec.arch not in OURS), last


def _given_arguments(settings: Settings, folder: RunFolder) -> dict[str, Any]:
    """Return the user's Trainer arguments, plus `max_epochs` and a default TensorBoard logger."""
    given = trainer_arguments(settings.machine.trainer, folder.path)
    given["max_epochs"] = settings.steps.epochs
    if given.get("barebones"):
        given.update(enable_checkpointing=False, enable_progress_bar=False)
    elif given.get("logger", True) is True:
        given["logger"] = TensorBoardLogger(
            folder.path, name=folder.curves.name, version="", default_hp_metric=False
        )
    return given


def _device_defaults(given: dict[str, Any], has_frozen_batch_norm: bool) -> dict[str, Any]:
    device = device_type(given)
    # With 16-bit weights, SyncBatchNorm would count its images in 16 bits too.
    has_half_weights = str(given.get("precision")).endswith("16-true")
    # The default is one GPU, which the shipped batch sizes are meant for. torchrun has already
    # started a process for each GPU, so all of them are used there.
    is_under_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
    return {
        "precision": _default_precision(device),
        "benchmark": device == "cuda" and not given.get("deterministic"),
        "devices": "auto" if is_under_torchrun else 1,
        "sync_batchnorm": not (has_frozen_batch_norm or has_half_weights),
    }


def _default_precision(device: str) -> str:
    if has_bfloat16(device):
        return "bf16-mixed"
    return "16-mixed" if device == "cuda" else "32-true"


class _SafeFiles(TorchCheckpointIO):
    """A Lightning plugin that writes checkpoints atomically, and reads them without running code.

    If `restarts_epoch` is true, a checkpoint that was saved mid-epoch resumes from the start of
    that epoch.
    """

    def __init__(self, restarts_epoch: bool) -> None:
        super().__init__()
        self._restarts_epoch = restarts_epoch

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_weight_file(Path(path), checkpoint)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        content = read_weight_file(Path(path))
        if self._restarts_epoch and is_within_epoch(content):
            return without_unfinished_epoch(content)
        return content
