"""What a user's options say about a model and its data, applied over what the file says."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from protomask.data.labels import read_class_names
from protomask.data.sources import Sources
from protomask.data.transform import Transform
from protomask.errors import unknown
from protomask.models.checkpoints import Classifier, load_classifier
from protomask_cli.options import DataOptions, ModelOptions


def sources(options: DataOptions) -> Sources:
    root = Path(options.data_root).expanduser()
    return Sources(root, options.download, options.jpeg_decoder, options.skip_unreadable)


def open_classifier(ckpt: str | None, options: ModelOptions) -> Classifier:
    path = Path(ckpt).expanduser() if ckpt else None
    found = load_classifier(path, options.arch, options.weights)
    description = replace(
        found.description,
        transform=changed_transform(found.description.transform, options.transform),
        classes=named_classes(options) or found.description.classes,
    )
    return replace(found, description=description)


def named_classes(options: ModelOptions) -> tuple[str, ...] | None:
    return read_class_names(Path(options.classes).expanduser()) if options.classes else None


def changed_transform(transform: Transform, changes: dict[str, Any]) -> Transform:
    values = asdict(transform)
    changes = {str(key).strip().lower(): value for key, value in changes.items()}
    for key in changes.keys() - values.keys():
        raise unknown("transform setting", key, values)
    if transform.shorter_side and type(changes.get("size")) is int:  # keep the crop's share
        values["shorter_side"] = transform.shorter_side * changes["size"] // transform.size
    return Transform(**values | changes)
