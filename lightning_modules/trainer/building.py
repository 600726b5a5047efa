"""Build a Lightning Trainer from the user's arguments and a command's defaults."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment, TorchSyncBatchNorm
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_modules.trainer import cluster, progress
from protomask.errors import InputError, ProtomaskWarning, explained
from protomask.log import PRINTER
from protomask.models import hardware
from protomask.settings.types import as_list


def device_type(arguments: dict[str, Any]) -> str:
    accelerator = arguments.get("accelerator", "auto")
    name = accelerator.lower() if isinstance(accelerator, str) else accelerator.name()
    return hardware.pick_device().type if name == "auto" else name.replace("gpu", "cuda")


def make_trainer(
    given: dict[str, Any], defaults: dict[str, Any], may_skip_weights: bool = False
) -> Trainer:
    """Build a Trainer from the arguments in `defaults` and the user's arguments in `given`.

    The user's arguments take precedence, except that callbacks and plugins are taken from both.

    Set `may_skip_weights` if a forward pass may leave some parameters unused, such as DINOv2's mask
    token. It turns on `find_unused_parameters` for distributed training with DDP.
    """
    slurm = cluster.slurm_arguments()
    device = device_type(given)
    arguments = {"enable_model_summary": False, **defaults, **slurm, **given, "accelerator": device}
    arguments["default_root_dir"] = Path(arguments.get("default_root_dir") or os.devnull)
    _check_no_hpc_checkpoint(arguments["default_root_dir"])
    _check_tasks_see_gpus(device, slurm)

    callbacks = as_list(given.get("callbacks")) + defaults.get("callbacks", [])
    if arguments.get("enable_progress_bar", True):
        callbacks = _with_progress_bar(callbacks)
    plugins = _plugins(given, defaults, slurm)
    syncs_batch_norm = arguments.pop("sync_batchnorm", False)
    if syncs_batch_norm and device == "cuda":
        plugins.append(_SyncBatchNorm())
    elif given.get("sync_batchnorm"):
        raise InputError("trainer.sync_batchnorm needs CUDA.")

    arguments.pop("callbacks", None)
    trainer = _new_trainer(arguments | {"plugins": plugins}, callbacks, may_skip_weights)
    if slurm:
        _check_one_task_a_device(trainer)
    if not trainer.is_global_zero:  # Stay quiet, since the main process prints the same lines.
        warnings.simplefilter("ignore", ProtomaskWarning)
        PRINTER.set(None)
    return trainer


def _with_progress_bar(callbacks: list[Callback]) -> list[Callback]:
    if any(isinstance(callback, ProgressBar) for callback in callbacks):
        return callbacks
    bar = progress.Bar() if sys.stdout.isatty() else progress.Lines()
    return [*callbacks, bar]


def _plugins(given: dict[str, Any], defaults: dict[str, Any], slurm: dict[str, Any]) -> list[Any]:
    """Return the Trainer's plugins: the user's, followed by protomask's defaults.

    There are two kinds of default plugin: a `ClusterEnvironment` for SLURM, and a `CheckpointIO`.
    Each is added only if the user has not given a plugin of that kind.
    """
    plugins = list(as_list(given.get("plugins")))
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += slurm.get("plugins", [])
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins += defaults.get("plugins", [])
    return plugins


def _new_trainer(
    arguments: dict[str, Any], callbacks: list[Callback], may_skip_weights: bool
) -> Trainer:
    """Build the Trainer, and configure its DDP strategy if it will run several processes.

    `may_skip_weights` sets DDP's `find_unused_parameters`. If the user has chosen a strategy other
    than DDP, that strategy is kept.
    """
    refusals = MisconfigurationException, ValueError, TypeError, RuntimeError
    with explained("Lightning refuses the Trainer settings", *refusals):
        # A Trainer appends to the list of callbacks that it is given, so each gets a copy.
        trainer = Trainer(**arguments, callbacks=list(callbacks))
        # With arguments such as `devices="auto"`, the number of processes is known only once a
        # Trainer exists. The Trainer is therefore built a second time if it turns out to need DDP.
        if trainer.world_size == 1 or arguments.get("strategy", "auto") not in ("auto", "ddp"):
            return trainer
        strategy = DDPStrategy(
            process_group_backend=None if torch.distributed.is_nccl_available() else "gloo",
            find_unused_parameters=may_skip_weights,
        )
        with_ddp: dict[str, Any] = arguments | {"strategy": strategy}
        return Trainer(**with_ddp, callbacks=list(callbacks))


def _check_no_hpc_checkpoint(root: Path) -> None:
    """Raise an error if this is a SLURM job and the folder `root` holds an `hpc_ckpt_N.ckpt` file.

    Lightning would resume from such a file automatically, even if another job wrote it.
    """
    if cluster.slurm_tasks() and root.is_dir() and any(root.glob("*hpc_ckpt_*")):
        raise InputError(f"Lightning would restore an earlier job's hpc_ckpt from {root}. Move it.")


def _check_tasks_see_gpus(device: str, slurm: dict[str, Any]) -> None:
    if device == "cuda" and slurm.get("devices", 0) > torch.cuda.device_count() > 0:
        raise InputError(
            "Each SLURM task must see all of its node's GPUs. Ask for them with --gres=gpu:N, "
            "not with --gpus-per-task."
        )


def _check_one_task_a_device(trainer: Trainer) -> None:
    wanted = trainer.num_devices * trainer.num_nodes
    started = cluster.slurm_tasks()
    if started > 1 and wanted != started:
        raise InputError(
            f"The Trainer's devices and nodes make {wanted} processes, but {started} were started. "
            "Give SLURM one task for each device (--ntasks-per-node), or a single task."
        )


class _SyncBatchNorm(TorchSyncBatchNorm):
    """A Lightning plugin that synchronises BatchNorm across processes and supports timm models.

    A BatchNorm layer in timm includes an activation function. Lightning's standard plugin would
    drop that function when it swaps the layer for a `SyncBatchNorm`, or swaps it back.
    """

    def apply(self, model: torch.nn.Module) -> torch.nn.Module:
        # timm is already imported if the model has its layers.
        timm = sys.modules.get("timm.layers")
        return timm.convert_sync_batchnorm(model) if timm else super().apply(model)

    def revert(self, model: torch.nn.Module) -> torch.nn.Module:
        return model  # In evaluation mode, synchronised layers act as plain BatchNorm.
