"""The recipe that `train` records in its checkpoints, by which `evaluate` knows seeds."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import callbacks

from lightning_modules.recipe import PASSIVE_CALLBACKS
from protomask.data.image_set import ImageSet
from protomask.files import content_hash
from protomask_cli.parsing.recipes import RECIPE
from protomask_cli.parsing.types import as_list

_OTHER_SETTINGS = ("limit", "frozen", "unfreeze", "held_out", "jpeg_decoder", "weights", "entry")
_TRAINER_SETTINGS = (
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "limit_train_batches",
    "overfit_batches",
)


def recorded_recipe(settings: Mapping[str, Any], source: ImageSet) -> dict[str, Any]:
    """Return everything in a run's settings that shapes its weights, except for the seed.

    `source` is the whole training set, before the seed has sampled or split it. Paths and names
    are recorded only as hashes, since a checkpoint may be shared.
    """
    trainer = settings["trainer"]
    recipe = {key: settings[key] for key in (*RECIPE, *_OTHER_SETTINGS)}
    recipe |= {key: trainer[key] for key in _TRAINER_SETTINGS if key in trainer}
    recipe["images"] = source.summary_hash()
    recipe["start"] = _hash_of_start(settings["ckpt"])
    active = [each for each in as_list(trainer.get("callbacks")) if not _is_passive(each)]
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


def _is_passive(callback: Any) -> bool:
    """Tell whether a callback in the settings only watches the training."""
    class_path = callback.get("class_path") if isinstance(callback, Mapping) else callback
    kind = getattr(callbacks, str(class_path).rpartition(".")[2], object)
    return isinstance(kind, type) and issubclass(kind, PASSIVE_CALLBACKS)
