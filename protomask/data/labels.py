"""Match a dataset's class labels to the indices of a model's outputs."""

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

from protomask.data.image_set import ImageSet
from protomask.data.readers.class_files import read_class_names
from protomask.data.readers.label_cells import MAYBE_MISSING
from protomask.data.text import fold
from protomask.errors import InputError, option, some, warn


def class_list(classes: Any) -> tuple[str, ...] | None:
    """Convert the user's `classes` argument to a tuple of class names, in output order.

    `classes` may be a sequence of names, a mapping between names and indices (in either direction),
    or the path of a file with one name per line.
    """
    if classes is None:
        return None
    if isinstance(classes, str | os.PathLike):
        return read_class_names(Path(classes).expanduser())
    if isinstance(classes, set | frozenset):
        raise InputError("classes is a set, which has no order. Give a list.")
    if not isinstance(classes, Mapping):
        return tuple(map(str, classes))
    numbered_values = all(isinstance(value, numbers.Integral) for value in classes.values())
    pairs = [(v, k) if numbered_values else (k, v) for k, v in classes.items()]
    by_number = {str(number): str(name) for number, name in pairs}
    if by_number.keys() != set(_numbers(len(classes))):
        raise InputError(f"classes must number its names from 0 to {len(classes) - 1}, each once.")
    return tuple(by_number[number] for number in _numbers(len(classes)))


def class_names(images: ImageSet, num_classes: int | None = None) -> tuple[str, ...]:
    """Return the class names of a training set.

    If the set has only numeric labels, the names are the numbers as text: the labels 0 to 2 give
    `("0", "1", "2")`, and the labels 1 to 3 give `("1", "2", "3")`.

    `num_classes` is the model's number of outputs, if known. The result then has that many names.
    """
    if images.labels is None:
        raise InputError(
            f"{images.origin} has no class labels. Use one folder per class, a table with a "
            "column 'label', an .npz with 'labels', or a labelled image list."
        )
    if images.classes is None:
        present = np.unique(images.labels).tolist()
        largest = present[-1]
        is_complete = len(present) == largest and num_classes is None
        if present[0] == 1 and largest > 1 and (is_complete or largest == num_classes):
            warn(
                f"The labels of {images.origin} run from 1 to {largest}: "
                f"read as 0 to {largest - 1}."
            )
            return _numbers(largest, first=1)
        return _numbers(num_classes or largest + 1)
    _refuse_missing_values(images)
    if num_classes in (None, len(images.classes)):
        return images.classes
    assert num_classes is not None
    if all(name.isdecimal() for name in images.classes):
        return _numbers(num_classes)
    raise _class_count_error(images, len(images.classes), num_classes)


def _refuse_missing_values(images: ImageSet) -> None:
    """Raise an `InputError` if a dataset read from a table has an ambiguous label such as `NA`.

    Such a label could be a class name, or it could mean that the image has no label.
    """
    for name in filter(MAYBE_MISSING.fullmatch, images.classes or ()):
        if any(name in cells for cells in images.columns.values()):
            raise InputError(
                f"The label '{name}' in {images.origin} may be a class, or mean that an image has "
                f"none. If it is a class, rename it, or list it in {option('classes')}. "
                "Otherwise label those rows, or remove them."
            )


def check_names_for_training(images: ImageSet, names: Sequence[str]) -> None:
    """Raise an `InputError` if the user's list of class `names` seems to start with a header line.

    A header shows up as an extra class that has no training images. For example, a class file may
    hold the header `label` and then `cat` and `dog`, while `images` holds only cats and dogs.
    """
    if images.labels is None or images.sampled:
        return
    outputs = np.asarray(align(images, names).labels)
    # A header leaves exactly one class without images. If the images are labelled by name, that is
    # the first class, the header itself.
    unused = set(range(len(names))) - set(outputs.tolist())
    # With numeric labels, a header shifts all names by one, so the last name has no images.
    if unused == {0} or (unused == {len(names) - 1} and not _has_word_labels(images)):
        raise InputError(
            f"{option('classes')} names {len(names)} classes, but {images.origin} has images of "
            f"{len(names) - 1}. Remove the line '{names[0][:50]}' if it is a header. Otherwise "
            f"remove '{names[unused.pop()][:50]}', or add images of it."
        )


def _has_word_labels(images: ImageSet) -> bool:
    return not all(map(str.isdecimal, images.classes or ()))


def text_order(images: ImageSet, classes: Sequence[str]) -> tuple[str, ...] | None:
    """Return numeric class names sorted as strings, or None if their order is not in doubt.

    torchvision's `ImageFolder` sorts class folders as strings, so "10" comes before "2". A model
    that was trained with it has its outputs in that order, although `classes` may list them in
    numeric order. `images` is the dataset whose class folders are in question.
    """
    # String order can be confused with numeric order only if the dataset has class names, the names
    # are unpadded numbers (`1`, not `01`), and `classes` is not in string order already.
    if images.classes is None or not all(map(str.isdecimal, classes)):
        return None
    is_zero_padded = any(re.match(r"0\d", name) for name in images.classes)
    if is_zero_padded or sorted(classes) == list(classes):
        return None
    return tuple(sorted(classes))


def _numbers(count: int, first: int = 0) -> tuple[str, ...]:
    return tuple(map(str, range(first, first + count)))


def _folder_names(images: ImageSet, classes: Sequence[str]) -> Sequence[str]:
    """Translate the model's class names, `classes`, to the names of the dataset's class folders.

    Normally the names are the same, and `classes` is returned unchanged. ImageNet is the exception:
    its folders are named by WordNet id, such as `n01440764` for "tench". In that case the ids are
    returned, in the order of the model's outputs.
    """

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
    """Renumber the dataset's labels to match the model's class list, and return the new dataset.

    In the result, the label i means `classes[i]`. Classes are matched by name, so the labels are
    right even if the dataset lacks a class or lists its classes in another order.

    The labels of a PyTorch Dataset or a loader are never changed. An error is raised if its class
    names show that they are not the model's.
    """
    if images.labels is None:
        _refuse_other_numbering(images, classes)
        return images
    if images.labels.min() < 0:
        name = images.name(int(images.labels.argmin()))
        raise InputError(
            f"In {images.origin}, {name} has no class label, but other images do. "
            "Among numbers, -1 and words such as NA or null mean no label. "
            "Give the image a class, or remove it."
        )
    if images.classes is None:
        labels = _from_numbers(images.labels, classes, images.origin)
    else:
        outputs = _outputs_by_name(images, images.classes, _folder_names(images, classes))
        labels = np.array(outputs)[images.labels]
    if labels.max() >= len(classes):
        raise _class_count_error(images, int(labels.max()) + 1, len(classes))
    by_name = images.classes is not None and not any(map(_is_number, images.classes))
    return replace(images, labels=labels, classes=tuple(classes), is_matched_by_name=by_name)


def _refuse_other_numbering(images: ImageSet, classes: Sequence[str]) -> None:
    """Raise an `InputError` if a PyTorch Dataset gives a class another number than the model does.

    For example, torchvision's `ImageFolder` numbers the subfolders that it finds. If one class has
    no subfolder, the numbers of all later classes are too low.
    """
    names = images.classes_before_reading or ()
    # A dataset from which the user has removed classes still lists them all, but has new labels.
    if len(names) > len(classes):
        return
    for label, output in enumerate(_matches(names, classes)):
        if output not in (None, label):
            raise InputError(
                f"The class '{names[label]}' has the label {label} in {images.origin}, but is "
                f"output {output} of the model. Give the path of its folder, whose classes are "
                "matched by name. Or renumber the labels with the dataset's target_transform."
            )


def _outputs_by_name(
    images: ImageSet, named: Sequence[str], classes: Sequence[str]
) -> Sequence[Any]:
    """Map each of the dataset's class names to the index of the model's output for that class.

    `named` holds the dataset's class names, and `classes` holds the model's.
    """
    if tuple(named) == tuple(classes):
        return range(len(named))
    outputs = _matches(named, classes)
    if None in outputs and all(map(_is_number, named)):
        if all(map(str.isdecimal, classes)) and set(map(int, classes)) != set(range(len(classes))):
            raise _unknown_classes(images, outputs, classes)
        outputs = [int(name) for name in named]
    if None not in outputs:
        _refuse_merging(images, named, outputs)
        return outputs
    if len(named) > len(classes):
        _refuse_missing_values(images)
        raise _class_count_error(images, len(named), len(classes))
    if tuple(classes) != _numbers(len(named)):
        raise _unknown_classes(images, outputs, classes)
    _refuse_missing_values(images)
    return range(len(named))


def _matches(names: Sequence[str], classes: Sequence[str]) -> list[int | None]:
    """Return the index of each name in `classes`, or None for a name without a unique match.

    An exact match is preferred. Failing that, letter case, spacing and leading zeros are ignored.
    """
    exact = _places_of_unique(classes)
    loose = _places_of_unique([_loose_name(name) for name in classes])
    return [exact.get(name, loose.get(_loose_name(name))) for name in names]


def _places_of_unique(names: Sequence[str]) -> dict[str, int]:
    counts = Counter(names)
    return {name: place for place, name in enumerate(names) if counts[name] == 1}


def _loose_name(name: str) -> str:
    return str(int(name)) if _is_number(name) else fold(name)


def _is_number(name: str) -> bool:
    return name.isdecimal() and len(name) < 10


def _refuse_merging(images: ImageSet, named: Sequence[str], outputs: Sequence[Any]) -> None:
    """Raise an `InputError` if two classes, such as `01` and `001`, match the same model output."""
    name_of: dict[int, str] = {}
    for name, output in zip(named, outputs, strict=True):
        first = name_of.setdefault(output, name)
        if first != name:
            raise InputError(
                f"The classes '{first}' and '{name}' of {images.origin} match the same class of "
                "the model. Join them, or rename one."
            )


def _from_numbers(labels: np.ndarray, classes: Sequence[str], origin: str) -> np.ndarray:
    """Convert a dataset's numeric labels to the indices of the model's outputs.

    Normally the labels already are those indices. There are two exceptions:

    - If the model's class names are numbers, labels are matched to them. With the `classes` "10",
      "20" and "30", the label 20 becomes the index 1.
    - If the labels run from 1 to N and the model has N classes, 1 is subtracted from each label.
    """
    present, places = np.unique(labels, return_inverse=True)
    are_outputs = set(map(_loose_name, classes)) == set(_numbers(len(classes)))
    if not are_outputs:
        outputs = _matches([str(label) for label in present], classes)
        if None not in outputs:
            return np.array(outputs)[places]
        are_some_names = any(output is not None for output in outputs)
        if are_some_names and all(map(_is_number, classes)):
            raise InputError(
                f"{origin} has the labels {some(present)}, but the model's classes are called "
                f"{some(classes)}. Label the images with those names."
            )
    if present[0] == 1 and present[-1] == len(classes):
        count = len(classes)
        warn(f"The labels of {origin} run from 1 to {count}: read as 0 to {count - 1}.")
        return labels - 1
    return labels


def without_empty_classes(images: ImageSet) -> ImageSet:
    if images.labels is None or images.classes is None:
        return images
    present, labels = np.unique(images.labels, return_inverse=True)
    return replace(images, labels=labels, classes=tuple(images.classes[at] for at in present))


def _class_count_error(images: ImageSet, found: int, expected: int) -> InputError:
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
    repeated = [name for name in names if name in classes]
    if repeated:
        return InputError(
            f"The model has several classes called {some(repeated)}, so the labels of "
            f"{images.origin} are ambiguous. Give distinct names in {option('classes')}."
        )
    return InputError(
        f"{images.origin} has classes that the model does not: {some(names)}. "
        f"The model's {len(classes)} classes are {some(classes)}. "
        f"To give them other names, use {option('classes')}."
    )
