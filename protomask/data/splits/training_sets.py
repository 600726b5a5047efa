"""Open a training run's data, and divide it into training, held-out and unknown-class images."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from protomask.data import catalogue
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, check_names_for_training, class_names
from protomask.data.readers.split_names import NoSplitError
from protomask.data.sources import Sources
from protomask.data.splits.groups import with_groups
from protomask.data.splits.holding_out import hold_out, without_classes
from protomask.data.splits.leaks import LeakError, alike_in_pixels, leaking
from protomask.data.splits.record import DataSplit, Part
from protomask.errors import warn

SplitRule = Callable[..., tuple[ImageSet, ImageSet]]


@dataclass(frozen=True)
class TrainingSets:
    train: ImageSet
    #: The images for the validation curve and the final table. They are not used to select a model.
    held_out: ImageSet | None
    classes: tuple[str, ...]
    #: The record of the split for the checkpoint. It is None if no images were set aside.
    split: DataSplit | None
    #: The name of the public dataset, if the model is trained on all of its classes.
    dataset: str | None
    #: The test split, if the dataset has one in addition to its validation split.
    test: ImageSet | None = None
    #: OOD sets that the run is tested on, by name.
    ood: Mapping[str, ImageSet] = field(default_factory=dict)

    def class_weights(self) -> list[float]:
        """Return a loss weight for each class, inversely proportional to its number of images."""
        sizes = np.bincount(np.asarray(self.train.labels), minlength=len(self.classes)).clip(min=1)
        return (sizes.mean() / sizes).tolist()


def open_training_sets(
    sources: Sources,
    train: Any,
    val: Any,
    names: tuple[str, ...] | None,
    unknown: Sequence[str] = (),
    share: float = 0,
    limit: int | None = None,
    seed: int = 0,
    groups: Any = None,
    split_rule: SplitRule = hold_out,
) -> TrainingSets:
    """Open the training, validation and test sets of a training run.

    The validation images come from `val`, or else from a validation split inside `train`. If there
    is neither, the fraction `share` of the training images is held out for validation. The test set
    is the test split inside `train`, and is opened only if `val` is not given.

    `names` are the class names, and `unknown` lists classes to exclude from training. `groups`,
    such as the column name "patient", identifies the images of one object, so that they are held
    out together.
    """
    listed = catalogue.parse(train)
    whole = with_groups(sources.open(train, limit, seed, "train"), groups)
    if names:
        check_names_for_training(whole, names)
    all_classes = names if names and whole.labels is not None else class_names(whole)
    images, unknown_images = without_classes(align(whole, all_classes), unknown)
    classes = images.classes or all_classes

    def open_known(source: str, role: str) -> ImageSet:
        found = sources.open(source, limit, seed, role)
        if found.labels is None:
            raise NoSplitError(f"{found.origin} has no class labels.")
        known, _ = without_classes(align(found, all_classes), unknown)
        return with_groups(align(known, classes), groups)

    held_out = test = None
    held_out_role = "val"
    if val:
        held_out = open_known(val, "val")
    elif whole.part:
        try:
            held_out, test = open_known(train, "val"), open_known(train, "test")
        except NoSplitError:  # Only the training split has labels.
            held_out = test = None
    if held_out and val and val == train and not (whole.part or share or unknown):
        warn("The validation curve is one of training images, since both sets are the same.")
    elif held_out:
        try:
            held_out = _without_leaks(held_out, images)
        except LeakError as error:
            if val or share or unknown:
                raise
            warn(f"{held_out.origin} is not used. {error}")
            held_out = test = None
    if held_out is None and share:
        images, held_out = split_rule(images, share, seed)
        held_out_role = "train"
    if test and held_out and test.part == held_out.part:
        test = None
    split = None
    if share or unknown:
        parts = {
            "train": (images, "train", "train"),
            "held_out": (held_out, "val" if val else "train", held_out_role),
            "test": (test, "train", "test"),
            "unknown": (unknown_images, "train", "train"),
        }
        places: dict[str, Any] = {"train": sources.place(train), "val": None}
        if val:
            places["val"] = sources.place(val)
        split = DataSplit(
            {name: Part.of(*part, all_classes) for name, part in parts.items() if part[0]},  # type: ignore[arg-type]
            places,
        )
    return TrainingSets(
        images, held_out, classes, split, listed[0] if listed and not unknown else None, test
    )


def _without_leaks(held_out: ImageSet, train: ImageSet) -> ImageSet:
    leaks = leaking(held_out, train, alike_in_pixels(held_out, train))
    return held_out.subset(np.flatnonzero(~leaks)) if leaks.any() else held_out
