"""Record a model's training settings (its recipe), so that `evaluate` can group runs by seed.

A recipe must hold everything that can distinguish two training runs, except for the seed. If any of
the user's own code takes part in training, no recipe is recorded. The user must then tell
`evaluate` which checkpoints are seeds of one model.
"""

from typing import Any

from lightning import Callback, LightningModule, Trainer, pytorch
from lightning.pytorch import callbacks
from torch import nn

from lightning_modules.averaging import callbacks_of
from lightning_modules.edits import structure_of
from protomask.data.fingerprints import weights_fingerprint

#: These callbacks observe or stop a training run, but do not change its weight updates.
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
#: These settings of the Trainer change the weight updates.
UPDATE_SETTINGS = (
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "limit_train_batches",
    "overfit_batches",
)


def recipe_under(trainer: Trainer, module: LightningModule) -> dict[str, Any] | None:
    """Return all settings that determine this training run, except for the seed.

    If a user's own code, such as a subclass or a callback, may affect the training, return None.
    The settings alone would not describe such a run.
    """
    data: Any = getattr(trainer, "datamodule", None)
    if not (_is_ours(module) and _is_ours(data)):
        return None
    if not all(map(is_passive, callbacks_of(trainer, Callback))):
        return None
    data_recipe = data.recipe()
    if data_recipe is None:
        return None
    names = ("max_epochs", "max_steps", *UPDATE_SETTINGS)
    settings = {name: str(getattr(trainer, name)) for name in names}
    return {**module.hparams, **data_recipe, **settings}


def starting_point(network: nn.Module) -> str:
    """Return a text that changes if a network's weights or layers change, or if some are frozen."""
    is_trained = [parameter.requires_grad for parameter in network.parameters()]
    # Training keeps a layer in evaluation mode, unless the whole network was in that mode.
    is_held = [network.training and not layer.training for layer in network.modules()]
    return repr([weights_fingerprint(network), structure_of(network), is_trained, is_held])


def continues_recipe(checkpoint: dict[str, Any], recipe: dict[str, Any] | None) -> bool:
    """Return whether a checkpoint was trained with the same settings as those in `recipe`."""
    stored = dict(checkpoint.get("protomask", {}).get("recipe") or {})
    stored.pop("steps", None)
    return stored == recipe


def _is_ours(instance: object) -> bool:
    """Return whether an object is exactly one of protomask's classes, and not a user's subclass."""
    return type(instance).__module__ in (
        "datamodules.images",
        "lightning_modules.callback",
        "lightning_modules.classifier",
    )


def is_passive(callback: Callback) -> bool:
    """Return whether a callback is known not to affect the weight updates, like a progress bar."""
    is_lightnings = type(callback).__module__.startswith(f"{pytorch.__name__}.")
    return _is_ours(callback) or (is_lightnings and isinstance(callback, PASSIVE_CALLBACKS))
