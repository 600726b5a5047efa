"""Which embedded images are learnt, which set the threshold, and which only test it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names, without_empty_classes
from protomask.data.splits.groups import counted, merged_groups
from protomask.data.splits.holding_out import random_split, rows_of_classes, split_keys
from protomask.data.splits.leaks import LeakError, leaking, leave_out
from protomask.data.splits.likeness import has_near
from protomask.data.text import fold
from protomask.engine.embedding import Embedded
from protomask.errors import InputError, option, some, warn

_HELD_OUT = 0.2
#: A part is held out if the threshold can then be at least its third lowest score.
_LEAST_RANK = 3


@dataclass(frozen=True)
class LearningSplit:
    """All sets have groups. The known images have labels, which are all 0 without classes."""

    train: Embedded
    #: None for a small set, which is learnt whole and calibrated by cross-fitting.
    held_out: Embedded | None
    #: Known images of the source's test split, which set no threshold.
    tested: Embedded | None
    #: The classes that are kept out, and the examples of what to reject.
    unknown: Embedded | None
    examples: Embedded | None
    #: None for one class, or no labels.
    classes: tuple[str, ...] | None


def labelled_for_learning(images: ImageSet) -> ImageSet:
    """With class names, all of which have images."""
    if images.labels is not None:
        return without_empty_classes(align(images, class_names(images)))
    groups = len(set(() if images.groups is None else images.groups))
    unused = [
        name
        for name, cells in images.columns.items()
        if 1 < len(set(cells)) <= len(cells) / 4 and len(set(cells)) != groups
    ]
    if unused:
        raise InputError(
            f"{images.origin} has no column 'label', but these may hold classes: {some(unused)}. "
            "Call one of them label. To learn without classes, remove them."
        )
    return replace(images, labels=np.zeros(len(images), np.int64), classes=("",))


def split_for_learning(
    images: Embedded,
    validation: Embedded | None,
    examples: Embedded | None,
    unknown: Sequence[str],
    needed: int,
    fewest: int,
    seed: int,
) -> LearningSplit:
    """`validation` is the source's own val or test split.

    A held-out part has at least the `needed` groups, and a set that is learnt whole the `fewest`.
    """
    examples = examples and _with_merged_groups(
        replace(examples, images=replace(examples.images, labels=None))
    )
    known, unknown_part = _divided(
        images,
        unknown_in(images.images, validation.images if validation else None, unknown),
        examples,
    )
    if known is None:
        raise InputError(f"{option('unknown')} and {option('other')} leave nothing to learn.")
    classes, held_out, tested = known.images.classes or (), None, None
    if validation:
        names = {fold(name): name for name in validation.images.classes or ()}
        others = [name for key, name in names.items() if key not in map(fold, classes)]
        # With one class, as in MVTec's layout, the test split's other classes are its defects.
        is_test = bool(others) and len(classes) == 1 and classes != ("",) and not unknown_part
        kept_out = [name for name in others if is_test or fold(name) in map(fold, unknown)]
        tested, more = _divided(validation, kept_out, examples)
        unknown_part, tested = unknown_part or more, tested and _without_leaks(tested, known)
        if tested and not is_test and _count(tested) >= needed:
            held_out, tested = tested, None

    if held_out is None:
        check_enough(known.images, fewest)
        keys = split_keys(np.asarray(known.images.groups), seed)
        aside = random_split(keys, labels_in(known).numpy(), _HELD_OUT)
        if len(set(keys[aside])) >= _LEAST_RANK * (needed + 1):
            known, held_out = known.subset(~aside), known.subset(aside)
    return LearningSplit(
        known, held_out, tested, unknown_part, examples, classes if classes[1:] else None
    )


def unknown_in(images: ImageSet, validation: ImageSet | None, unknown: Sequence[str]) -> list[str]:
    """Those of the `unknown` classes that `images` must have. A misspelt one fails here."""
    only_later = set(map(fold, (validation and validation.classes) or ())) - set(
        map(fold, images.classes or ())
    )
    names = [name for name in unknown if fold(name) not in only_later]
    rows_of_classes(images, names)
    return names


def check_enough(images: ImageSet, needed: int) -> None:
    if len(images if images.groups is None else set(images.groups)) < needed:
        raise InputError(
            f"Learning needs at least {needed:,} different images or groups, and has "
            f"{counted(images)}. A lower {option('tpr')} needs fewer."
        )


def labels_in(images: Embedded) -> torch.Tensor:
    return torch.tensor(images.images.labels)


def _divided(
    images: Embedded, unknown: Sequence[str], examples: Embedded | None
) -> tuple[Embedded | None, Embedded | None]:
    """The known images and the `unknown` classes, each without what the `examples` teach."""
    images = _with_merged_groups(images)
    is_unknown = rows_of_classes(images.images, unknown)
    is_taught = np.zeros_like(is_unknown)
    if examples:
        is_taught = np.isin(images.fingerprints, examples.fingerprints)
        leave_out(images.images, is_taught & ~is_unknown, f"are in {option('other')} too")
        if is_unknown.any():
            is_taught[is_unknown] |= _related(images.subset(is_unknown), examples)
            groups = np.unique(np.asarray(images.images.groups), return_inverse=True)[1]
            is_taught |= is_unknown & np.isin(groups, groups[is_taught & is_unknown])
    parts = [mask & ~is_taught for mask in (~is_unknown, is_unknown)]
    known, unknown_part = (images.subset(mask) if mask.any() else None for mask in parts)
    return known and replace(known, images=without_empty_classes(known.images)), unknown_part


def _related(these: Embedded, those: Embedded, *labels: torch.Tensor) -> np.ndarray:
    """Which of `these` show an object of `those`, by their pixels or their features."""
    by_pixels = has_near(these.thumbnails, those.thumbnails, *labels)
    return by_pixels | has_near(these.features, those.features, *labels)


def _without_leaks(validation: Embedded, train: Embedded) -> Embedded | None:
    validation = replace(validation, images=align(validation.images, train.images.classes or ()))
    is_copy = leave_out(
        validation.images,
        np.isin(validation.fingerprints, train.fingerprints),
        "are in training too",
    )
    alike = _related(validation, train, labels_in(validation), labels_in(train))
    try:
        leaks = is_copy | leaking(validation.images, train.images, alike, among=~is_copy)
    except LeakError as error:
        warn(f"{validation.images.origin} is not used. {error}")
        return None
    return None if leaks.all() else validation.subset(~leaks)


def _with_merged_groups(images: Embedded) -> Embedded:
    views = images.thumbnails, images.features
    groups = merged_groups(images.images, images.fingerprints, *views)
    return replace(images, images=replace(images.images, groups=groups))


def _count(images: Embedded) -> int:
    return len(set(np.asarray(images.images.groups)))
