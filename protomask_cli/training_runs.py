"""A training run's folder: its Trainer, and whether it starts afresh or carries on."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_modules.checkpoint_io import SafeCheckpointIO
from protomask.errors import InputError, some, warn
from protomask.files import set_aside, write
from protomask.models.backbones import Description
from protomask.models.checkpoints import stored_description
from protomask.models.hardware import has_bfloat16
from protomask.models.weight_files import read_weight_file
from protomask.reports.settings import to_yaml
from protomask_cli.recipes import read_recipe
from protomask_cli.trainers import device_type, make_trainer

_OUTPUTS = ("last.ckpt", "weights.ckpt", "recipe.yaml", "curves")
_SCHEDULE = ("epochs", "batch_size", "lr", "momentum", "weight_decay", "milestones", "flip", "seed")


def training_trainer(settings: dict[str, Any], epochs: int, out: Path) -> Trainer:
    device = device_type(settings)
    reduced = "16-mixed" if device == "cuda" else "32-true"
    last = ModelCheckpoint(out, "last", save_on_train_epoch_end=True, enable_version_counter=False)
    return make_trainer(
        settings,
        max_epochs=epochs,
        precision="bf16-mixed" if has_bfloat16(device) else reduced,
        benchmark=device == "cuda" and not settings.get("deterministic"),
        logger=TensorBoardLogger(out, name="curves", version="", default_hp_metric=False),
        callbacks=[last],
        plugins=[SafeCheckpointIO()],
        num_sanity_val_steps=0,
    )


def begin_run(
    out: Path, recipe: Mapping[str, Any], description: Description, resume: bool, leads: bool
) -> Path | None:
    """Write the recipe, and give the checkpoint to carry on from, if there is one."""
    last = out / "last.ckpt" if resume and (out / "last.ckpt").exists() else None
    if last:
        _check_resume(recipe, description, out)
    if leads:
        earlier = None if last else set_aside(out, _OUTPUTS)
        if earlier:
            print(f"Moved the earlier run to {earlier}. (--resume would have carried it on.)")
        write(out / "recipe.yaml", to_yaml(recipe))
    return last


def _check_resume(recipe: Mapping[str, Any], description: Description, out: Path) -> None:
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
