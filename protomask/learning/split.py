"""Which embedded images are learnt, which set the threshold, and which only test it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names, without_empty_classes
from protomask.data.splits.holding_out import draw_lots, lowest_lots, rows_of_classes
from protomask.data.splits.leaks import LeakError, leaking, leave_out
from protomask.data.splits.likeness import has_near
from protomask.data.splits.objects import counted, whole_objects
from protomask.data.text import fold
from protomask.engine.embedding import Embedded
from protomask.errors import InputError, option, some, warn

_HELD_OUT = 0.2
#: A part is held out if the threshold can then be at least its third lowest score.
_LEAST_RANK = 3


@dataclass(frozen=True)
class Lesson:
    """All sets have objects. The known images have labels, which are all 0 without classes."""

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
    objects = len(set(() if images.objects is None else images.objects))
    unused = [
        name
        for name, cells in images.columns.items()
        if 1 < len(set(cells)) <= len(cells) / 4 and len(set(cells)) != objects
    ]
    if unused:
        raise InputError(
            f"{images.origin} has no column 'label', but these may hold classes: {some(unused)}. "
            "Call one of them label. To learn without classes, remove them."
        )
    return replace(images, labels=np.zeros(len(images), np.int64), classes=("",))


def plan_lesson(
    pictures: Embedded,
    validation: Embedded | None,
    examples: Embedded | None,
    unknown: Sequence[str],
    needed: int,
    seed: int,
) -> Lesson:
    """The threshold needs so many objects. `validation` is the source's own val or test split."""
    examples = examples and _with_whole_objects(
        replace(examples, images=replace(examples.images, labels=None))
    )
    known, strangers = _divided(
        pictures,
        unknown_in(pictures.images, validation.images if validation else None, unknown),
        examples,
    )
    if known is None:
        raise InputError(f"{option('unknown')} and {option('other')} leave nothing to learn.")
    classes, held_out, tested = known.images.classes or (), None, None
    if validation:
        names = {fold(name): name for name in validation.images.classes or ()}
        others = [name for key, name in names.items() if key not in map(fold, classes)]
        # With one class, as in MVTec's layout, the test split's other classes are its defects.
        is_test = bool(others) and len(classes) == 1 and classes != ("",) and not strangers
        kept_out = [name for name in others if is_test or fold(name) in map(fold, unknown)]
        tested, more = _divided(validation, kept_out, examples)
        strangers, tested = strangers or more, tested and _without_leaks(tested, known)
        if tested and not is_test and _count(tested) >= needed:
            held_out, tested = tested, None

    if held_out is None:
        check_enough(known.images, needed)
        lots = draw_lots(np.asarray(known.images.objects), seed)
        aside = lowest_lots(lots, labels_in(known).numpy(), _HELD_OUT)
        if len(set(lots[aside])) >= _LEAST_RANK * (needed + 1):
            known, held_out = known.subset(~aside), known.subset(aside)
    return Lesson(known, held_out, tested, strangers, examples, classes if classes[1:] else None)


def unknown_in(images: ImageSet, validation: ImageSet | None, unknown: Sequence[str]) -> list[str]:
    """Those of the `unknown` classes that `images` must have. A misspelt one fails here."""
    only_later = set(map(fold, (validation and validation.classes) or ())) - set(
        map(fold, images.classes or ())
    )
    names = [name for name in unknown if fold(name) not in only_later]
    rows_of_classes(images, names)
    return names


def check_enough(images: ImageSet, needed: int) -> None:
    if len(images if images.objects is None else set(images.objects)) < needed:
        raise InputError(
            f"Learning needs at least {needed:,} different images or objects, and has "
            f"{counted(images)}. A lower {option('tpr')} needs fewer."
        )


def labels_in(pictures: Embedded) -> torch.Tensor:
    return torch.tensor(pictures.images.labels)


def _divided(
    pictures: Embedded, unknown: Sequence[str], examples: Embedded | None
) -> tuple[Embedded | None, Embedded | None]:
    """The known images and the `unknown` classes, each without what the `examples` teach."""
    pictures = _with_whole_objects(pictures)
    is_unknown = rows_of_classes(pictures.images, unknown)
    is_taught = np.zeros_like(is_unknown)
    if examples:
        is_taught = np.isin(pictures.fingerprints, examples.fingerprints)
        leave_out(pictures.images, is_taught & ~is_unknown, f"are in {option('other')} too")
        if is_unknown.any():
            is_taught[is_unknown] |= _related(pictures.subset(is_unknown), examples)
            objects = np.unique(np.asarray(pictures.images.objects), return_inverse=True)[1]
            is_taught |= is_unknown & np.isin(objects, objects[is_taught & is_unknown])
    parts = [mask & ~is_taught for mask in (~is_unknown, is_unknown)]
    known, strangers = (pictures.subset(mask) if mask.any() else None for mask in parts)
    return known and replace(known, images=without_empty_classes(known.images)), strangers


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


def _with_whole_objects(pictures: Embedded) -> Embedded:
    views = pictures.thumbnails, pictures.features
    objects = whole_objects(pictures.images, pictures.fingerprints, *views)
    return replace(pictures, images=replace(pictures.images, objects=objects))


def _count(pictures: Embedded) -> int:
    return len(set(np.asarray(pictures.images.objects)))
