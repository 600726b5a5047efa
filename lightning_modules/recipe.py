"""The record of how a model was trained, by which `evaluate` knows seeds of one model.

A record must hold everything that can tell two trainings apart, except for the seed. So where any
code of the user's takes part, there is no record, and the user names the seeds instead.
"""

from typing import Any

from lightning import Callback, LightningModule, Trainer, pytorch
from lightning.pytorch import callbacks

from lightning_modules.averaging import callbacks_of

#: Callbacks that watch or stop a training, but do not change its steps.
PASSIVE_CALLBACKS = (
    callbacks.Checkpoint,
    callbacks.DeviceStatsMonitor,
    callbacks.EarlyStopping,
    callbacks.LearningRateMonitor,
    callbacks.ModelSummary,
    callbacks.ProgressBar,
    callbacks.ThroughputMonitor,
    callbacks.Timer,
)
_TRAINER_SETTINGS = (
    "max_epochs",
    "max_steps",
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "limit_train_batches",
    "overfit_batches",
)


def recipe_under(trainer: Trainer, module: LightningModule) -> dict[str, Any] | None:
    """Return the recipe of the training that begins, or None if it cannot be known in full."""
    data: Any = getattr(trainer, "datamodule", None)
    if not (_is_ours(module) and _is_ours(data)):
        return None
    if not all(map(is_passive, callbacks_of(trainer, Callback))):
        return None
    data_recipe = data.recipe()
    if data_recipe is None:
        return None
    settings = {name: str(getattr(trainer, name)) for name in _TRAINER_SETTINGS}
    return {**module.hparams, **data_recipe, **settings}


def continues_recipe(checkpoint: dict[str, Any], recipe: dict[str, Any] | None) -> bool:
    """Tell whether the run that is resumed from a checkpoint had the same recipe until then."""
    stored = dict(checkpoint.get("protomask", {}).get("recipe") or {})
    stored.pop("steps", None)
    return stored == recipe


def _is_ours(instance: object) -> bool:
    """Tell whether an object's class is one of this project's, and not a user's subclass."""
    return type(instance).__module__ in (
        "datamodules.images",
        "lightning_modules.callback",
        "lightning_modules.classifier",
    )


def is_passive(callback: Callback) -> bool:
    """Tell whether a callback is known to leave the training's steps as they are."""
    is_lightnings = type(callback).__module__.startswith(f"{pytorch.__name__}.")
    return _is_ours(callback) or (is_lightnings and isinstance(callback, PASSIVE_CALLBACKS))
