"""What a user's options say about a model and its data, applied over what the file says."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from protomask.data.labels import read_class_names
from protomask.data.transform import Transform
from protomask.errors import unknown
from protomask.models import backbones
from protomask.models.backbones import Description
from protomask.models.checkpoints import Classifier, load_classifier
from protomask_cli.options import ModelOptions


def open_classifier(ckpt: str | None, options: ModelOptions) -> Classifier:
    path = Path(ckpt).expanduser() if ckpt else None
    found = load_classifier(path, options.arch, options.weights)
    description = replace(
        found.description,
        transform=changed_transform(found.description.transform, options.transform),
        classes=named_classes(options.classes) or found.description.classes,
    )
    return replace(found, description=description)


def model_to_train(
    ckpt: str | None,
    options: ModelOptions,
    depth: int | None,
    classes: tuple[str, ...],
    dataset: str | None,
    seed: int,
) -> tuple[nn.Module, Description]:
    """With fresh weights, or those of `ckpt` under a new head if the classes are others."""
    start = None
    if ckpt or options.weights:
        start = open_classifier(ckpt, replace(options, classes=None))
        arch, depth = start.description.arch, start.description.depth
        transform = start.description.transform
    else:
        arch = backbones.full_name(options.arch or "resnet18")
        depth = depth if arch == "densenet" else None
        transform = changed_transform(backbones.default_transform(arch), options.transform)
    description = Description(arch, len(classes), transform, depth, classes, dataset)
    torch.manual_seed(seed)
    model = backbones.build(arch, len(classes), depth)
    if start is not None:
        fresh, kept = model.state_dict(), start.model.state_dict()
        if start.description.classes != classes:
            kept = {key: v for key, v in kept.items() if key not in backbones.head_keys(arch)}
        model.load_state_dict(fresh | kept)
    return model, description


def named_classes(file: str | None) -> tuple[str, ...] | None:
    return read_class_names(Path(file).expanduser()) if file else None


def changed_transform(transform: Transform, changes: dict[str, Any]) -> Transform:
    values = asdict(transform)
    changes = {str(key).strip().lower(): value for key, value in changes.items()}
    for key in changes.keys() - values.keys():
        raise unknown("transform setting", key, values)
    if transform.shorter_side and type(changes.get("size")) is int:  # keep the crop's share
        values["shorter_side"] = transform.shorter_side * changes["size"] // transform.size
    return Transform(**values | changes)
