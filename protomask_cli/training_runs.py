"""A training run's folder: its Trainer, and whether it starts afresh or carries on."""

import os
import signal
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_modules.checkpoint_io import SafeCheckpointIO
from lightning_modules.resuming import LastCheckpoint, Place, place_after
from protomask.errors import InputError, some, warn
from protomask.files import set_aside, write
from protomask.models.backbones import Description
from protomask.models.checkpoints import stored_description
from protomask.models.hardware import has_bfloat16
from protomask.models.weight_files import read_weight_file
from protomask.reports.settings import to_yaml
from protomask_cli import cluster
from protomask_cli.recipes import read_recipe
from protomask_cli.trainers import device_type, make_trainer

_OUTPUTS = ("last.ckpt", "weights.ckpt", "recipe.yaml", "curves")
_SCHEDULE = ("epochs", "batch_size", "lr", "momentum", "weight_decay", "milestones", "flip", "seed")


def training_trainer(settings: dict[str, Any], epochs: int, last: LastCheckpoint) -> Trainer:
    device, out = device_type(settings), last.path.parent
    reduced = "16-mixed" if device == "cuda" else "32-true"
    return make_trainer(
        settings,
        max_epochs=epochs,
        precision="bf16-mixed" if has_bfloat16(device) else reduced,
        benchmark=device == "cuda" and not settings.get("deterministic"),
        logger=TensorBoardLogger(out, name="curves", version="", default_hp_metric=False),
        default_root_dir=out / "curves",
        callbacks=[last],
        plugins=[SafeCheckpointIO()],
        num_sanity_val_steps=0,
    )


def carries_on(out: Path, resume: bool) -> bool:
    """With --resume, or when SLURM has requeued the job that wrote the checkpoint."""
    path = out / "last.ckpt"
    if not path.exists() or not (resume or cluster.was_requeued()):
        return False
    return resume or read_weight_file(path).get("job") in (None, os.environ.get("SLURM_JOB_ID"))


def begin_run(out: Path, recipe: Mapping[str, Any], resumed: bool) -> None:
    earlier = None if resumed else set_aside(out, _OUTPUTS)
    if earlier:
        print(f"Moved the earlier run to {earlier}. (--resume would have carried it on.)")
        start = Path(recipe["ckpt"] or "").expanduser()
        if not start.exists() and (earlier / start.name).exists():
            recipe = {**recipe, "ckpt": str(earlier / start.name)}
    write(out / "recipe.yaml", to_yaml(recipe))


def end_run(trainer: Trainer, last: LastCheckpoint) -> None:
    if not last.finished:
        print(f"Stopped early, after step {trainer.global_step:,}. --resume carries the run on.")
        if last.signalled == signal.SIGTERM:  # a script must not go on as if the run were whole
            raise SystemExit(128 + signal.SIGTERM)
        if last.signalled:
            cluster.requeue()


def resume_place(out: Path, recipe: Mapping[str, Any], description: Description) -> Place:
    """Where the checkpoint stopped, once it is known to belong to this run."""
    path = out / "last.ckpt"
    content = read_weight_file(path)
    stored = stored_description(content, path)
    if "optimizer_states" not in content or stored is None:
        raise InputError(f"{path} holds no training state to resume. Fine-tune it with --ckpt.")
    if stored != description:
        changed = [k for k, value in asdict(stored).items() if value != asdict(description)[k]]
        raise InputError(
            f"{path} holds {stored}, and this run differs in: {some(changed)}. "
            f"Resume with --config {out / 'recipe.yaml'}, or choose another --out."
        )
    before = read_recipe(str(out / "recipe.yaml")) if (out / "recipe.yaml").exists() else {}
    changed = [key for key in _SCHEDULE if before.get(key, recipe[key]) != recipe[key]]
    if changed:
        warn(f"The run resumes with other settings than it began with: {some(changed)}.")
    return place_after(content)
