"""The training settings that `train` saves in checkpoints, so `evaluate` can group runs by seed."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import callbacks

from lightning_modules.recipe import PASSIVE_CALLBACKS, UPDATE_SETTINGS, is_passive
from lightning_modules.trainer.settings import holds_object
from lightning_modules.training.record import RECIPE
from lightning_modules.training.settings import Settings
from protomask.data.preprocessing.augment import recipe_entry
from protomask.files import content_hash
from protomask.settings.types import as_list

_OTHER_SETTINGS = ("limit", "frozen", "unfreeze", "held_out", "jpeg_decoder", "weights", "entry")


def recorded_recipe(settings: Settings) -> dict[str, Any] | None:
    """Return all settings that affect a training run's weights, except for the seed.

    The result is saved in checkpoints, which may be shared with other people. For privacy, paths
    and names are therefore included only as hashes.

    If the user has passed a callback object that could affect the training, return None, because
    that object's settings are unknown.
    """
    given_callbacks = as_list(settings.machine.trainer.get("callbacks"))
    active = [callback for callback in given_callbacks if not _only_watches(callback)]
    if holds_object(active):
        return None
    values = settings.record.values
    trainer = values["trainer"]
    # Hash the whole dataset, because its sample and its split depend on the seed.
    images = settings.sources.listed(settings.data.train, "train")

    recipe = {key: values[key] for key in (*RECIPE, *_OTHER_SETTINGS) if key != "augment"}
    recipe |= recipe_entry(settings.steps.augment)
    recipe |= {key: trainer[key] for key in UPDATE_SETTINGS if key in trainer}
    recipe["images"] = images.summary_hash()
    recipe["start"] = _hash_of_start(settings.model.ckpt)
    recipe["callbacks"] = _hash_of(active)
    return recipe


def _hash_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _hash_of_start(ckpt: str | None) -> str | None:
    if not ckpt:
        return None
    path = Path(ckpt).expanduser()
    if path.is_file():
        return content_hash(path)
    return _hash_of(os.path.abspath(path) if path.exists() else ckpt)


def _only_watches(callback: Any) -> bool:
    """Return whether a callback is known not to affect the weight updates, like a progress bar.

    The callback may be an object, a class's name, or a dict with `class_path`.
    """
    if isinstance(callback, callbacks.Callback):
        return is_passive(callback)
    class_path = callback.get("class_path") if isinstance(callback, Mapping) else callback
    kind = getattr(callbacks, str(class_path).rpartition(".")[2], object)
    return isinstance(kind, type) and issubclass(kind, PASSIVE_CALLBACKS)
