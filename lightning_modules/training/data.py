"""Open and split the images of a training run, and wrap them in a DataModule."""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

from datamodules import ImageDataModule
from lightning_modules.callback import OODCallback
from lightning_modules.training.settings import Settings
from protomask.data.image_set import ImageSet
from protomask.data.labels import class_list
from protomask.data.preprocessing.transform import Transform
from protomask.data.sets import Selection
from protomask.data.splits.earlier_rules import first_rule, second_rule
from protomask.data.splits.holding_out import hold_out
from protomask.data.splits.training_sets import SplitRule, TrainingSets, open_training_sets
from protomask.errors import InputError, option
from protomask.jobs.finetune import split_for_validation

#: The version of the rule by which a new run holds images out. Checkpoints record it.
CURRENT_SPLIT_RULE = 3
_EARLIER_SPLIT_RULES: dict[int, SplitRule] = {1: first_rule, 2: second_rule}
_CURVE_DETECTORS = ("himplos", "energy", "msp")


@dataclass(frozen=True)
class RunData:
    """The images of one training run, split by purpose."""

    sets: TrainingSets
    #: The images that the optimiser trains on: those of `sets.train` that are not in `validation`.
    fitting: ImageSet
    #: With `unfreeze`, the validation images that decide whether training the backbone has helped.
    validation: ImageSet | None
    split_rule: int
    #: The weights that balance the classes. They are set only with `frozen` or `unfreeze`.
    class_weights: list[float] | None

    @cached_property
    def marks(self) -> dict[str, Any]:
        """A dict that identifies the training images, to be saved in checkpoints.

        It holds hashes of the images, and the version number of the algorithm that split them from
        the held-out images. When a run resumes, the saved dict is compared with the current one to
        verify that the training images have not changed.
        """
        checksums = ascii(self.fitting.checksums())
        return {
            "images": self.fitting.summary_hash(),
            "contents": sha256(checksums.encode()).hexdigest(),
            "split_rule": self.split_rule,
        }


def open_sets(settings: Settings, rule: SplitRule = hold_out) -> TrainingSets:
    """Open the training dataset, and set aside the images that must not be trained on.

    Those are the images that are held out for evaluation, and all images of the classes that the
    user has named with `--unknown`.
    """
    data = settings.data
    return open_training_sets(
        settings.sources,
        data.train,
        data.val,
        names=class_list(data.classes or None),
        unknown=data.unknown,
        share=data.held_out,
        limit=data.limit,
        seed=settings.seed,
        groups=data.groups,
        split_rule=rule,
    )


def divide_images(settings: Settings, sets: TrainingSets, split_rule: int) -> RunData:
    """Return a `RunData` with the images to train on, to validate on and to test OOD detection on.

    `split_rule` is the version number of the algorithm that chooses which images to hold out from
    training. A resumed run passes the version that it began with, so that upgrading protomask does
    not change its training images.
    """
    class_weights = sets.class_weights() if settings.model.fits_head else None
    rule = _EARLIER_SPLIT_RULES.get(split_rule, hold_out)
    if rule is not hold_out:
        sets = open_sets(settings, rule)

    fitting, validation = sets.train, None
    if settings.model.unfreeze:
        fitting, validation = split_for_validation(sets.train, settings.seed, rule)
    if settings.model.takes_steps:
        sets = replace(sets, ood=_selection(settings).novel_sets(settings.data.ood))
    if sets.ood and sets.held_out is None:
        raise InputError(
            f"{option('ood')} needs ID images to test on: "
            f"give {option('val')} or {option('held_out')}."
        )
    return RunData(sets, fitting, validation, split_rule, class_weights)


def make_datamodule(settings: Settings, data: RunData, transform: Transform) -> ImageDataModule:
    outliers = None
    if settings.data.outliers:
        outliers = _selection(settings).open(settings.data.outliers, None, "train")
    return ImageDataModule(
        replace(data.sets, train=data.fitting),
        outliers=outliers,
        outlier_batch_size=settings.steps.outlier_batch_size,
        transform=transform,
        batch_size=settings.steps.batch_size,
        augment=settings.steps.augment,
        flip=settings.steps.flip,
        seed=settings.seed,
        workers=settings.machine.workers,
        data_root=settings.sources.data_root,
    )


def ood_curves(settings: Settings, data: RunData) -> OODCallback:
    """Return the callback that logs OOD detection metrics on the run's OOD datasets."""
    samples = {
        name: images.sample(settings.data.limit, settings.seed)
        for name, images in data.sets.ood.items()
    }
    return OODCallback(data.fitting, data.sets.held_out, samples, _CURVE_DETECTORS)


def _selection(settings: Settings) -> Selection:
    return Selection(settings.sources, seed=settings.seed)
