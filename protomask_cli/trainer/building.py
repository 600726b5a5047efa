"""Lightning Trainers from a user's `trainer` settings."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment, TorchSyncBatchNorm
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from protomask.errors import InputError, ProtomaskWarning, explained
from protomask.log import PRINTER
from protomask.models import hardware
from protomask_cli.parsing.types import as_list
from protomask_cli.trainer import cluster, progress


def device_type(arguments: dict[str, Any]) -> str:
    accelerator = arguments.get("accelerator", "auto")
    name = accelerator.lower() if isinstance(accelerator, str) else accelerator.name()
    return hardware.pick_device().type if name == "auto" else name.replace("gpu", "cuda")


def make_trainer(
    given: dict[str, Any], defaults: dict[str, Any], may_skip_weights: bool = False
) -> Trainer:
    """The user's arguments over the command's. Callbacks and plugins of both are kept."""
    slurm, device = cluster.slurm_arguments(), device_type(given)
    arguments = {"enable_model_summary": False, **defaults, **slurm, **given, "accelerator": device}
    # Under SLURM, Lightning restores any hpc_ckpt_N.ckpt in this folder, whichever job wrote it.
    root = arguments["default_root_dir"] = Path(arguments.get("default_root_dir") or os.devnull)
    if cluster.slurm_tasks() and root.is_dir() and any(root.glob("*hpc_ckpt_*")):
        raise InputError(f"Lightning would restore an earlier job's hpc_ckpt from {root}. Move it.")

    if device == "cuda" and slurm.get("devices", 0) > torch.cuda.device_count() > 0:
        raise InputError(
            "Each SLURM task must see all of its node's GPUs. Ask for them with --gres=gpu:N, "
            "not with --gpus-per-task."
        )
    callbacks = as_list(given.get("callbacks")) + defaults.get("callbacks", [])
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if arguments.get("enable_progress_bar", True) and not has_bar:
        callbacks.append(progress.Bar() if sys.stdout.isatty() else progress.Lines())
    plugins = as_list(given.get("plugins"))
    for kind, ours in ((ClusterEnvironment, slurm), (CheckpointIO, defaults)):
        if not any(isinstance(plugin, kind) for plugin in plugins):
            plugins += ours.get("plugins", [])
    syncs = arguments.pop("sync_batchnorm", False)
    if syncs and device == "cuda":
        plugins.append(_SyncBatchNorm())
    elif given.get("sync_batchnorm"):
        raise InputError("trainer.sync_batchnorm needs CUDA.")

    def build() -> Trainer:
        arguments.update(callbacks=[*callbacks], plugins=plugins)
        return Trainer(**arguments)

    kinds = MisconfigurationException, ValueError, TypeError, RuntimeError
    with explained("Lightning refuses the Trainer settings", *kinds):
        trainer = build()
        if trainer.world_size > 1 and arguments.get("strategy", "auto") in ("auto", "ddp"):
            arguments["strategy"] = DDPStrategy(
                process_group_backend=None if torch.distributed.is_nccl_available() else "gloo",
                find_unused_parameters=may_skip_weights,  # as DINOv2 does its mask token
            )
            trainer = build()
    wanted, started = trainer.num_devices * trainer.num_nodes, cluster.slurm_tasks()
    if slurm and started > 1 and wanted != started:
        raise InputError(
            f"The Trainer's devices and nodes make {wanted} processes, but {started} were started. "
            "Give SLURM one task for each device (--ntasks-per-node), or a single task."
        )
    if not trainer.is_global_zero:  # which says the same
        warnings.simplefilter("ignore", ProtomaskWarning)
        PRINTER.set(None)
    return trainer


class _SyncBatchNorm(TorchSyncBatchNorm):
    """PyTorch's converter, and Lightning's way back, drop the activation of timm's layers."""

    def apply(self, model: torch.nn.Module) -> torch.nn.Module:
        timm = sys.modules.get("timm.layers")  # a model with such layers has imported it
        return timm.convert_sync_batchnorm(model) if timm else super().apply(model)

    def revert(self, model: torch.nn.Module) -> torch.nn.Module:
        return model  # in evaluation mode, they are plain BatchNorm
