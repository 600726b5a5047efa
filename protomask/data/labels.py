"""Making a source's labels mean what the model's outputs mean."""

import importlib.util
import numbers
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.text import fold, read_lines
from protomask.errors import InputError, option, some, warn


def read_class_names(path: Path) -> tuple[str, ...]:
    """One name a line, in the order of the model's outputs."""
    lines = [line for _, line in read_lines(path, "class-name file", limits.LIST_BYTES)]
    # A spreadsheet quotes a name that holds a comma or a quote.
    return tuple(x[1:-1].replace('""', '"') if re.fullmatch('".+"', x) else x for x in lines)


def class_list(classes: Any) -> tuple[str, ...] | None:
    """The names that a user gives in Python: in order, with their numbers, or as a file."""
    if isinstance(classes, os.PathLike) or (isinstance(classes, str) and os.path.isfile(classes)):
        return read_class_names(Path(classes).expanduser())
    if not isinstance(classes, Mapping):
        return None if classes is None else tuple(map(str, classes))
    numbered_values = all(isinstance(value, numbers.Integral) for value in classes.values())
    pairs = [(v, k) if numbered_values else (k, v) for k, v in classes.items()]
    by_number = {str(number): str(name) for number, name in pairs}
    if by_number.keys() != set(_numbers(len(classes))):
        raise InputError(f"classes must number its names from 0 to {len(classes) - 1}, each once.")
    return tuple(by_number[number] for number in _numbers(len(classes)))


def class_names(images: ImageSet, num_classes: int | None = None) -> tuple[str, ...]:
    """The names that a training set gives to the classes, or their numbers."""
    if images.labels is None:
        raise InputError(
            f"{images.origin} has no class labels. Use one folder a class, a table with a column "
            "'label', an .npz with 'labels', or a labelled image list."
        )
    if images.classes is None:
        present = np.unique(images.labels).tolist()
        count = num_classes or present[-1]
        if count > 1 and present == list(range(1, count + 1)):
            warn(f"The labels of {images.origin} run from 1 to {count}: read as 0 to {count - 1}.")
            return _numbers(count, first=1)
        return _numbers(num_classes or present[-1] + 1)
    if num_classes in (None, len(images.classes)):
        return images.classes
    assert num_classes is not None
    if all(name.isdecimal() for name in images.classes):
        return _numbers(num_classes)
    raise _other_data(images, len(images.classes), num_classes)


def text_order(images: ImageSet, classes: Sequence[str]) -> tuple[str, ...] | None:
    """Numbered folders as torchvision's ImageFolder sorts them (0, 1, 10, 2), if that differs."""
    by_name = images.classes is not None and all(map(str.isdecimal, classes))
    return tuple(sorted(classes)) if by_name and sorted(classes) != list(classes) else None


def _numbers(count: int, first: int = 0) -> tuple[str, ...]:
    return tuple(map(str, range(first, first + count)))


def _folder_names(images: ImageSet, classes: Sequence[str]) -> Sequence[str]:
    """What this set calls the classes. ImageNet's folders are WordNet ids, in order."""

    def are_ids(names: Sequence[str] | None) -> bool:
        return all(re.fullmatch(r"n\d{8}", name) for name in names or [""])

    if not are_ids(images.classes) or are_ids(classes):
        return classes
    if len(images.classes or ()) == len(classes):
        return images.classes or ()
    if len(classes) == 1000 and importlib.util.find_spec("timm"):
        from timm.data import ImageNetInfo

        return ImageNetInfo().label_names()
    return classes


def align(images: ImageSet, classes: Sequence[str]) -> ImageSet:
    """Relabel by name, so that a missing folder or another sort order shifts nothing."""
    if images.labels is None:
        return images
    if images.labels.min() < 0:
        name = images.name(int(images.labels.argmin()))
        raise InputError(
            f"In {images.origin}, {name} has no class label, but other images do. "
            "Give it a class, or remove it."
        )
    if images.classes is None:
        labels = _from_numbers(images.labels, classes, images.origin)
    else:
        outputs = _outputs_by_name(images, images.classes, _folder_names(images, classes))
        labels = np.array(outputs)[images.labels]
    if labels.max() >= len(classes):
        raise _other_data(images, int(labels.max()) + 1, len(classes))
    return replace(images, labels=labels, classes=tuple(classes))


def _outputs_by_name(
    images: ImageSet, named: Sequence[str], classes: Sequence[str]
) -> Sequence[Any]:
    """For each class that the set has `named`, the model's output."""
    if tuple(named) == tuple(classes):
        return range(len(named))
    uses = Counter(map(fold, classes))
    exact = {name: label for label, name in enumerate(classes)}
    folded = {fold(name): label for name, label in exact.items() if uses[fold(name)] == 1}
    outputs = [exact.get(name, folded.get(fold(name))) for name in named]
    if None not in outputs:
        return outputs
    if all(name.isdecimal() and len(name) < 10 for name in named):
        if all(map(str.isdecimal, classes)) and classes[0] != "0":
            raise _unknown_classes(images, outputs, classes)
        return [int(name) for name in named]
    if len(named) > len(classes):
        raise _other_data(images, len(named), len(classes))
    if tuple(classes) != _numbers(len(named)):
        raise _unknown_classes(images, outputs, classes)
    return range(len(named))


def _from_numbers(labels: np.ndarray, classes: Sequence[str], origin: str) -> np.ndarray:
    """Numbers are the model's outputs, unless they start at 1 or are its classes' names."""
    if labels.min() == 1 and labels.max() == len(classes) and classes[0] != "1":
        warn(f"The labels of {origin} run from 1 to {len(classes)}: read as from 0.")
        return labels - 1
    are_names = set(map(str, np.unique(labels))) <= set(classes)  # as in classes 1, 2 and 4
    if are_names and set(classes) != set(_numbers(len(classes))):
        number_of = {name: label for label, name in enumerate(classes)}
        return np.array([number_of[str(label)] for label in labels])
    return labels


def without_empty_classes(images: ImageSet) -> ImageSet:
    if images.labels is None or images.classes is None:
        return images
    present, labels = np.unique(images.labels, return_inverse=True)
    return replace(images, labels=labels, classes=tuple(images.classes[at] for at in present))


def _other_data(images: ImageSet, found: int, expected: int) -> InputError:
    return InputError(
        f"The model has {expected} classes, but {images.origin} has {found}. "
        "Is this the data that the model was trained on, with every class present?"
    )


def _unknown_classes(
    images: ImageSet, mapping: list[int | None], classes: Sequence[str]
) -> InputError:
    names = [
        name for name, label in zip(images.classes or (), mapping, strict=True) if label is None
    ]
    return InputError(
        f"{images.origin} has classes that the model does not: {some(names)}. "
        f"The model's {len(classes)} are {some(classes)}; {option('classes')} renames them."
    )
