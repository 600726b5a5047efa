"""Splitting embedded images into those to fit on, those that set the threshold, and test images."""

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

#: A dataset that is too small for a held-out split is cross-validated with this many folds.
FOLDS = 5
_HELD_OUT_SHARE = 0.2
#: Images are held out only if there are enough that the threshold is at least their third-lowest
#: score.
_LEAST_RANK = 3
#: Grouping by similarity merges some different objects by chance. So this fraction of the required
#: number of groups is accepted too.
_LEAST_SHARE_OF_GROUPS = 0.6


@dataclass(frozen=True)
class LearningSplit:
    """The embedded images of `learn`, divided by their use: fitting, calibration or testing.

    In-distribution images always have labels. If the dataset has no classes, every label is 0.
    """

    train: Embedded
    #: The images that set the threshold. A small dataset has none, and is cross-validated instead.
    held_out: Embedded | None
    #: Known images that only test the guard.
    tested: Embedded | None
    #: The images of the classes that are excluded from learning. The guard should reject them.
    unknown: Embedded | None
    #: The examples of what to reject. The detector is fitted on these too.
    examples: Embedded | None
    #: The class names, or None for one class or no labels.
    classes: tuple[str, ...] | None
    #: For defects, the parts that are known to be bad. Nothing is learnt from them.
    known_bad: Embedded | None = None
    #: Further images whose rejection rate is only reported, with no verdict expected of them.
    tried: tuple[Embedded, ...] = ()
    #: The known images that were too unusual to be learnt or to set the threshold.
    left_out: tuple[Embedded, ...] = ()
    #: Two masks over the held-out images, or over the training images if none are held out. An
    #: image does not help to set the threshold if it is unusual, or if its score is not comparable
    #: to a new image's.
    is_unusual: np.ndarray | None = None
    can_be_judged: np.ndarray | None = None


class _SortedSplit(NamedTuple):
    """The images of a validation or test set, divided by what the guard should do with them.

    The guard should accept the `known` images and reject the `unknown` ones. `unclear` holds the
    images whose class name does not say which decision is right.
    """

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
    """Divide the images into those to fit on, those that set the threshold, and those to test on.

    The OOD threshold is set on the dataset's own validation or test split, if one is suitable.
    Failing that, it is set on a held-out part of `images`, or by cross-validation if `images` is
    small.

    Args:
        images: The training images.
        other_splits: The dataset's own validation and test splits, in that order.
        examples: The example images of what to reject, if there are any.
        request: The user's options, such as the classes to exclude.
        needed: The number of different objects that a validation or test split must show to be used
            for the threshold. Several photos of one object form a group, and count once.
        fewest: The number of different objects that `images` must show if the threshold is set on
            `images`. With fewer objects, an error is raised.
        seed: The random seed for holding images out.
        needs_all_groups: Whether to enforce `fewest` strictly. If False, and the objects were only
            guessed from image similarity, 60 % as many objects are enough. There must still be
            `fewest` distinct images.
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
    known, unknown = _known_and_unknown(images, request.unknown, examples)
    if known is None:
        raise InputError(f"{option('unknown')} and {option('other')} leave nothing to learn.")

    held_out = None
    to_accept: list[Embedded] = []
    to_reject = [unknown] if unknown else []
    unclear: list[Embedded] = []
    for number, split in enumerate(other_splits):
        # A test split sets the threshold only in place of a validation split, never for defects.
        is_test_only = split.images.part == "test" and (number > 0 or request.defects)
        found = _sorted_by_expected_verdict(split, known, examples, request, is_test_only)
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
    """Return a copy of `split` in which some training and held-out images are set aside.

    The images are moved to the field `left_out`, and a message tells the user about them.

    Args:
        split: The datasets for fitting, calibrating and testing a guard.
        masks: A boolean mask for the training set, and one for the held-out set if there is one.
            True means that the image is set aside.
        why: The reason to give in the message.
        maps: The anomaly maps of those one or two sets, to store with the images in `left_out`.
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
    """Add OOD scores to the split's held-out and test sets, and return the new split.

    `scored` is a function that takes a dataset and returns it with scores added. The training
    images and the OOD examples are skipped, because the detector was fitted on them.
    """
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
    """Return a boolean mask of the images whose scores are used to set the OOD threshold.

    If there are held-out images, the mask has one entry for each of them. Otherwise, it has one
    entry for each training image.
    """
    mask = np.ones(len(split.held_out or split.train), bool)
    if split.is_unusual is not None:
        mask &= ~split.is_unusual
    if split.can_be_judged is not None:
        mask &= split.can_be_judged
    return mask


def group_numbers(*parts: Embedded) -> torch.Tensor:
    """Return a group number for every image of the datasets `parts`, concatenated in order.

    Images of the same object share a number, but images of different datasets never do.
    """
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
    """Raise an error if the dataset `known` shows fewer than `fewest` different objects.

    The check is more lenient if `needs_all_groups` is false and the objects were only guessed from
    image similarity. Then 60 % as many objects are enough, given `fewest` distinct images.
    """
    has_enough_images = len(known.fingerprints.unique()) >= fewest
    is_nearly_enough = _group_count(known) >= _LEAST_SHARE_OF_GROUPS * fewest
    # Grouping by similarity can merge different objects, which makes the count too low.
    may_be_chance = not known.images.groups_are_given
    if needs_all_groups or not (has_enough_images and is_nearly_enough and may_be_chance):
        check_enough(known.images, fewest)


def labels_in(images: Embedded) -> torch.Tensor:
    return torch.tensor(images.images.labels)


def _without_known_bad(images: Embedded, known_bad: Embedded, unknown: Collection[str]) -> Embedded:
    """Return `images` without those that are also among the defective examples `known_bad`.

    This stops a defective image from being learnt as good. Images of the classes named in `unknown`
    are all kept, because those classes are not learnt.
    """
    is_bad = np.isin(images.fingerprints, known_bad.fingerprints) & ~_has_class(images, unknown)
    if is_bad.all():
        raise InputError(f"Every image of {images.images.origin} is in {option('other')} too.")
    leave_out(images.images, is_bad, f"are in {option('other')} too")
    return images.subset(~is_bad) if is_bad.any() else images


def bad_parts(split: LearningSplit) -> dict[str, Embedded]:
    """Return the test sets that the guard should reject, as a dict.

    The key `unknown` holds the classes excluded from learning, and `other` holds the user's
    defective images. A key is absent if there are no such images. The guard was fitted on neither
    set.
    """
    sets = {"unknown": split.unknown, "other": split.known_bad}
    return {name: part for name, part in sets.items() if part}


def _sorted_by_expected_verdict(
    split: Embedded,
    train: Embedded,
    examples: Embedded | None,
    request: Request,
    is_test_only: bool,
) -> _SortedSplit:
    """Divide a validation or test set into images to accept, images to reject, and unclear ones.

    The guard should accept the classes of `train`, and reject those that the user named in
    `request.unknown`. An image is unclear if its class name does not tell which decision is right.

    The returned `_SortedSplit` also says whether the images to accept may be used to set the OOD
    threshold.
    """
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
        elif "good" in further:  # This is MVTec's folder layout.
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

    rest, unknown_part = _known_and_unknown(split, unknown, examples)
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
    """Select the images that belong to one of the `classes`, or return None if there are none.

    Their labels are renumbered to be indices into `classes`.
    """
    chosen = _of_classes(images, classes)
    return replace(chosen, images=align(chosen.images, classes)) if chosen else None


def _known_and_unknown(
    images: Embedded, unknown: Collection[str], examples: Embedded | None
) -> tuple[Embedded | None, Embedded | None]:
    """Split `images` by class, and return `(images to learn, images of the unknown classes)`.

    The classes named in `unknown` are kept out of learning, to serve as an OOD test set. An empty
    part is returned as None.

    `examples` are the OOD images that the detector will be fitted on. Copies of them are dropped
    from both parts. Other photos of the same objects are dropped from the OOD test set, because
    they would make the test too easy.
    """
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
    """Return a mask of the images in `these` that show the same object as an image in `those`.

    Two images match if their thumbnails or their features are very similar. To match only images of
    the same class, call `_related(these, those, labels_of_these, labels_of_those)`.
    """
    by_pixels = has_near(these.thumbnails, those.thumbnails, *labels)
    return by_pixels | has_near(these.features, those.features, *labels)


def _without_leaks(validation: Embedded, train: Embedded) -> Embedded | None:
    """Remove the validation images that show the same object as a training image.

    Return the remaining validation images. If too many had to be removed for the set to be usable,
    return None.
    """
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
