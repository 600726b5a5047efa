"""Lightning Trainers from a user's `trainer` settings."""

import difflib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protomask.errors import InputError, reason, unknown
from protomask_cli import cluster
from protomask_cli.recipes import key_of

if TYPE_CHECKING:
    from lightning import Trainer


#: The Trainer's arguments, so that a slip is answered without the seconds that its import takes.
KNOWN_SETTINGS = """
accelerator strategy devices num_nodes precision logger callbacks fast_dev_run max_epochs min_epochs
max_steps min_steps max_time limit_train_batches limit_val_batches limit_test_batches
limit_predict_batches overfit_batches val_check_interval check_val_every_n_epoch
num_sanity_val_steps log_every_n_steps enable_checkpointing enable_progress_bar enable_model_summary
accumulate_grad_batches gradient_clip_val gradient_clip_algorithm deterministic benchmark
inference_mode use_distributed_sampler profiler detect_anomaly barebones plugins sync_batchnorm
reload_dataloaders_every_n_epochs default_root_dir enable_autolog_hparams model_registry
""".split()  # noqa: SIM905


def check_trainer_settings(settings: dict[str, Any]) -> None:
    """Respell the names and refuse slips. Lightning judges a name that is like none of ours."""
    for name in list(settings):
        key = key_of(str(name))
        settings[key] = settings.pop(name)
        if key not in KNOWN_SETTINGS and difflib.get_close_matches(
            key, KNOWN_SETTINGS, cutoff=0.75
        ):
            raise unknown("Trainer setting", name, KNOWN_SETTINGS)
        if key in ("callbacks", "plugins", "use_distributed_sampler"):
            raise InputError(f"The Trainer's '{key}' cannot be set from a flag or a settings file.")


def device_type(settings: dict[str, Any]) -> str:
    from protomask.models.hardware import pick_device

    accelerator = str(settings.get("accelerator", "auto")).lower()
    return pick_device().type if accelerator == "auto" else accelerator.replace("gpu", "cuda")


def make_trainer(settings: dict[str, Any], **defaults: Any) -> "Trainer":
    """The user's settings over the command's. The DataModules share out the data themselves."""
    import torch
    from lightning import Trainer
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from lightning_modules.progress import progress_display

    # Under SLURM, Lightning restores any hpc_ckpt_N.ckpt in this folder, whichever job wrote it.
    root = Path(settings.get("default_root_dir") or defaults.get("default_root_dir") or os.devnull)
    if cluster.slurm_tasks() and root.is_dir() and any(root.glob("*hpc_ckpt_*")):
        raise InputError(f"Lightning would restore an earlier job's hpc_ckpt from {root}. Move it.")
    try:
        slurm = cluster.slurm_arguments()
        arguments = {"enable_model_summary": False, **defaults, **slurm, **settings}
        arguments |= {"accelerator": device_type(settings), "default_root_dir": root}
        arguments["plugins"] = defaults.get("plugins", []) + slurm.get("plugins", [])
        if arguments.get("enable_progress_bar", True):
            arguments["callbacks"] = [*arguments.get("callbacks", []), progress_display()]
        trainer = Trainer(use_distributed_sampler=False, **arguments)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the Trainer settings: {reason(error)}.") from None
    if slurm and cluster.slurm_tasks() > 1:
        cluster.check_processes(trainer.num_devices * trainer.num_nodes, cluster.slurm_tasks())
    if trainer.world_size > 1 and not torch.distributed.is_nccl_available():  # as on Windows
        trainer.strategy._process_group_backend = "gloo"  # type: ignore[attr-defined]
    return trainer
