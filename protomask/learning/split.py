"""Which embedded images are learnt, which set the threshold, and which only test it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from protomask.data.good_parts import class_of_each, with_classes
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, without_empty_classes
from protomask.data.splits.groups import counted, merged_groups
from protomask.data.splits.holding_out import random_split, split_keys
from protomask.data.splits.leaks import LeakError, leaking, leave_out
from protomask.data.splits.likeness import has_near
from protomask.data.text import fold
from protomask.engine.embedding import Embedded
from protomask.errors import InputError, option, some, warn
from protomask.learning.sources import Request

#: A small set is cross-fitted in this many folds.
FOLDS = 5
_HELD_OUT_SHARE = 0.2
#: Images are held out only if the threshold can then be at least their third lowest score.
_LEAST_RANK = 3
#: Likeness joins some different parts by chance. It may leave this share of the groups needed.
_LEAST_SHARE_OF_GROUPS = 0.6


@dataclass(frozen=True)
class LearningSplit:
    """The embedded images by their use. Known images have labels, all 0 without classes."""

    train: Embedded
    #: The images that set the threshold. A small set has none, and is cross-fitted instead.
    held_out: Embedded | None
    #: Known images that only test the guard.
    tested: Embedded | None
    #: The classes that are kept out, which the guard should reject.
    unknown: Embedded | None
    #: The examples of what to reject, which it learns from.
    examples: Embedded | None
    #: The class names, or None for one class or no labels.
    classes: tuple[str, ...] | None
    #: For defects, the parts that are known to be bad. Nothing is learnt from them.
    known_bad: Embedded | None = None
    #: Further images that the guard is tried on, with no claim on what it should say of them.
    tried: tuple[Embedded, ...] = ()
    #: The known images that were too unusual to be learnt or to set the threshold.
    left_out: tuple[Embedded, ...] = ()
    #: Two masks of the held-out images, or else of the training images. An image does not count
    #: for the threshold if it is unusual, or if it cannot be judged as a new image would be.
    is_unusual: np.ndarray | None = None
    can_be_judged: np.ndarray | None = None


class _SortedSplit(NamedTuple):
    """A validation or test split, sorted by what the guard should say of each image."""

    known: Embedded | None
    unknown: Embedded | None
    unclear: Embedded | None
    may_set_threshold: bool


def split_for_learning(
    images: Embedded,
    other_splits: Sequence[Embedded],
    examples: Embedded | None,
    request: Request,
    needed: int,
    fewest: int,
    seed: int,
    needs_all_groups: bool = True,
) -> LearningSplit:
    """Divide the images into those to learn, those that set the threshold, and those to test.

    `other_splits` are the source's own validation and test splits, in that order. A held-out part
    needs `needed` groups. A set that is learnt whole needs the `fewest`. Without
    `needs_all_groups`, the guarantee adapts to their number, so a few of those may look alike.
    """
    if examples:
        examples = replace(examples, images=replace(examples.images, labels=None))
        examples = _with_merged_groups(examples)
    known_bad = None
    if examples and request.defects:
        known_bad, examples = examples, None
        images = _without_known_bad(images, known_bad, request.unknown)
        other_splits = [
            _without_known_bad(each, known_bad, request.unknown) for each in other_splits
        ]
    known, unknown = _divided(images, request.unknown, examples)
    if known is None:
        raise InputError(f"{option('unknown')} and {option('other')} leave nothing to learn.")

    held_out = None
    to_accept: list[Embedded] = []
    to_reject = [unknown] if unknown else []
    unclear: list[Embedded] = []
    for number, split in enumerate(other_splits):
        # A test split sets the threshold only in place of a validation split, never for defects.
        is_test_only = split.images.part == "test" and (number > 0 or request.defects)
        found = _sorted(split, known, examples, request, is_test_only)
        if found.known and found.may_set_threshold and _group_count(found.known) >= needed:
            held_out = found.known
        elif found.known:
            to_accept.append(found.known)
        if found.unknown:
            to_reject.append(found.unknown)
        if found.unclear:
            unclear.append(found.unclear)

    if held_out is None:
        _check_enough_after_grouping(known, fewest, needs_all_groups)
        known, held_out = _hold_out_if_large(known, needed, seed)
    classes = known.images.classes or ()
    return LearningSplit(
        train=known,
        held_out=held_out,
        tested=to_accept[-1] if to_accept else None,
        unknown=to_reject[-1] if to_reject else None,
        examples=examples,
        classes=classes if len(classes) > 1 else None,
        known_bad=known_bad,
        tried=(*to_accept[:-1], *to_reject[:-1], *unclear),
    )


def without_unusual(
    split: LearningSplit, masks: Sequence[np.ndarray], why: str, maps: Sequence[torch.Tensor] = ()
) -> LearningSplit:
    """Leave images out of both learning and the threshold, and tell the user which and `why`.

    There is one of the `masks` for the training images, and one for any held-out images. The same
    holds for any `maps`, which the images that are left out then keep.
    """
    kept, left_out = [], list(split.left_out)
    for number, (part, mask) in enumerate(zip(known_parts(split), masks, strict=True)):
        leave_out(part.images, mask, why)
        kept.append(part.subset(~mask))
        if mask.any():
            their_maps = maps[number][mask] if maps else None
            left_out.append(replace(part.subset(mask), maps=their_maps))

    # A class that has lost all of its training images is no longer known.
    train = replace(kept[0], images=without_empty_classes(kept[0].images))
    classes = train.images.classes or ()
    return replace(
        split,
        train=train,
        held_out=_of_known_classes(kept[1], classes) if split.held_out else None,
        tested=_of_known_classes(split.tested, classes) if split.tested else None,
        classes=classes if len(classes) > 1 else None,
        left_out=tuple(left_out),
    )


def with_scores(split: LearningSplit, scored: Callable[[Embedded], Embedded]) -> LearningSplit:
    """Apply `scored` to each part that the detector has not been fitted on."""
    return replace(
        split,
        held_out=scored(split.held_out) if split.held_out else None,
        tested=scored(split.tested) if split.tested else None,
        unknown=scored(split.unknown) if split.unknown else None,
        known_bad=scored(split.known_bad) if split.known_bad else None,
        tried=tuple(map(scored, split.tried)),
    )


def known_parts(split: LearningSplit) -> list[Embedded]:
    """Return the training images, and the held-out images if there are any."""
    return [split.train, split.held_out] if split.held_out else [split.train]


def sets_threshold(split: LearningSplit) -> np.ndarray:
    """Return a mask of the held-out images, or else training images, that set the threshold."""
    mask = np.ones(len(split.held_out or split.train), bool)
    if split.is_unusual is not None:
        mask &= ~split.is_unusual
    if split.can_be_judged is not None:
        mask &= split.can_be_judged
    return mask


def group_numbers(*parts: Embedded) -> torch.Tensor:
    """Number the groups of all images of all `parts`. No two parts share a number."""
    names = [
        f"{at}/{name}" for at, part in enumerate(parts) for name in np.asarray(part.images.groups)
    ]
    return torch.from_numpy(np.unique(names, return_inverse=True)[1])


def check_enough(images: ImageSet, needed: int) -> None:
    if len(images if images.groups is None else set(images.groups)) < needed:
        raise InputError(
            f"Learning needs at least {needed:,} different images or groups, and has "
            f"{counted(images)}. A lower {option('tpr')} needs fewer."
        )


def _check_enough_after_grouping(known: Embedded, fewest: int, needs_all_groups: bool) -> None:
    """Refuse too few groups. Two different parts that lie alike must not cause that refusal."""
    has_enough_images = len(known.fingerprints.unique()) >= fewest
    is_nearly_enough = _group_count(known) >= _LEAST_SHARE_OF_GROUPS * fewest
    may_be_chance = not known.images.groups_are_given
    if needs_all_groups or not (has_enough_images and is_nearly_enough and may_be_chance):
        check_enough(known.images, fewest)


def labels_in(images: Embedded) -> torch.Tensor:
    return torch.tensor(images.images.labels)


def _without_known_bad(images: Embedded, known_bad: Embedded, unknown: Collection[str]) -> Embedded:
    """Leave out the supposedly good images that the user has also given as bad parts."""
    is_bad = np.isin(images.fingerprints, known_bad.fingerprints) & ~_has_class(images, unknown)
    if is_bad.all():
        raise InputError(f"Every image of {images.images.origin} is in {option('other')} too.")
    leave_out(images.images, is_bad, f"are in {option('other')} too")
    return images.subset(~is_bad) if is_bad.any() else images


def bad_parts(split: LearningSplit) -> dict[str, Embedded]:
    """Return, by name, the sets that the guard should reject and has not learnt from."""
    sets = {"unknown": split.unknown, "other": split.known_bad}
    return {name: part for name, part in sets.items() if part}


def _sorted(
    split: Embedded,
    train: Embedded,
    examples: Embedded | None,
    request: Request,
    is_test_only: bool,
) -> _SortedSplit:
    """Sort a validation or test split by comparing its classes with the training classes."""
    classes = train.images.classes or ()
    names = set(map(fold, split.images.classes or ()))
    unknown = names & set(map(fold, request.unknown))
    known = (names - unknown) & set(map(fold, classes))
    further = names - known - unknown
    may_set_threshold = not is_test_only

    if classes == ("",) and further:
        # The training images have no class name that could tell which folders are like them.
        may_set_threshold = False
        if unknown:
            known |= further
        elif "good" in further:  # as in MVTec's layout
            known, unknown = {"good"}, further - {"good"}
    elif classes == ("",) and request.defects and is_test_only and not unknown:
        known = set()  # A flat test folder usually mixes good and bad parts.
    elif len(classes) == 1 and (further or unknown):
        # With one class, as in MVTec's layout, the further classes are its defects.
        may_set_threshold = False
        if known or not request.defects:
            unknown |= further
    elif further and not (is_test_only or request.defects):
        raise InputError(
            f"{split.images.origin} has classes that {train.images.origin} lacks: "
            f"{some(sorted(further))}. Add training images of them, or name them in "
            f"{option('unknown')}."
        )

    rest, unknown_part = _divided(split, unknown, examples)
    known_part = _of_classes(rest, known) if rest else None
    unclear_part = _of_classes(rest, names - known) if rest else None
    if known_part and classes == ("",):
        unlabelled = with_classes(known_part.images, [""] * len(known_part))
        known_part = replace(known_part, images=unlabelled)
    if known_part:
        known_part = _without_leaks(known_part, train)
    return _SortedSplit(known_part, unknown_part, unclear_part, may_set_threshold)


def _hold_out_if_large(known: Embedded, needed: int, seed: int) -> tuple[Embedded, Embedded | None]:
    keys = split_keys(np.asarray(known.images.groups), seed)
    aside = random_split(keys, labels_in(known).numpy(), _HELD_OUT_SHARE)
    if len(set(keys[aside])) < _LEAST_RANK * (needed + 1):
        return known, None
    return known.subset(~aside), known.subset(aside)


def _has_class(images: Embedded, names: Collection[str]) -> np.ndarray:
    """Return a mask of the images whose class is one of the `names`."""
    wanted = set(map(fold, names))
    return np.array([fold(name) in wanted for name in class_of_each(images.images)])


def _of_classes(images: Embedded, names: Collection[str]) -> Embedded | None:
    """Return the images whose class is one of the `names`, or None if there are none."""
    mask = _has_class(images, names)
    if not mask.any():
        return None
    chosen = images.subset(mask)
    return replace(chosen, images=without_empty_classes(chosen.images))


def _of_known_classes(images: Embedded, classes: Sequence[str]) -> Embedded | None:
    """Return the images of those `classes`, numbered in their order."""
    chosen = _of_classes(images, classes)
    return replace(chosen, images=align(chosen.images, classes)) if chosen else None


def _divided(
    images: Embedded, unknown: Collection[str], examples: Embedded | None
) -> tuple[Embedded | None, Embedded | None]:
    """Separate the `unknown` classes from the others, and drop what the `examples` teach."""
    images = _with_merged_groups(images)
    is_unknown = _has_class(images, unknown)
    is_taught = np.zeros_like(is_unknown)
    if examples:
        is_taught = np.isin(images.fingerprints, examples.fingerprints)
        leave_out(images.images, is_taught & ~is_unknown, f"are in {option('other')} too")
        if is_unknown.any():
            is_taught[is_unknown] |= _related(images.subset(is_unknown), examples)
            groups = np.unique(np.asarray(images.images.groups), return_inverse=True)[1]
            is_taught |= is_unknown & np.isin(groups, groups[is_taught & is_unknown])

    is_known, is_untaught = ~is_unknown & ~is_taught, is_unknown & ~is_taught
    known = images.subset(is_known) if is_known.any() else None
    if known:
        known = replace(known, images=without_empty_classes(known.images))
    return known, images.subset(is_untaught) if is_untaught.any() else None


def _related(these: Embedded, those: Embedded, *labels: torch.Tensor) -> np.ndarray:
    """Tell which of `these` show an object of `those`, by their pixels or their features."""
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
        warn(f"The known images of {validation.images.origin} are not used. {error}")
        return None
    return None if leaks.all() else validation.subset(~leaks)


def _with_merged_groups(images: Embedded) -> Embedded:
    views = images.thumbnails, images.features
    groups = merged_groups(images.images, images.fingerprints, *views)
    return replace(images, images=replace(images.images, groups=groups))


def _group_count(images: Embedded) -> int:
    return len(set(np.asarray(images.images.groups)))
