"""From a model and its training set to a guard."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from protomask.data.sets import Sets
from protomask.data.splits.groups import with_groups
from protomask.detectors import registry
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.backbone import PLAIN_BATCH_SIZE
from protomask.engine.classes import aligned
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, naming_keywords, option, some
from protomask.files import PathName
from protomask.guard import conformal
from protomask.guard.guard import Guard
from protomask.guard.identity import own_copy
from protomask.guard.inversion import refuse_inverted
from protomask.guard.suitability import profile_of
from protomask.jobs.setup import Setup
from protomask.models.extraction.features import Extractor
from protomask.models.hardware import device_of


@naming_keywords(train="loader")
def fit(
    model: nn.Module | PathName | None,
    loader: Any = None,
    detector: str | None = None,
    *,
    head: str | None = None,
    transform: Any = None,
    classes: Sequence[str] | None = None,
    arch: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    benchmark: str | None = None,
    limit: int | None = None,
    train_limit: int | None = None,
    seed: int = 0,
    data_root: PathName = "data",
    download: bool = True,
    jpeg_decoder: str = "pillow",
    skip_unreadable: bool = False,
    cache_dir: PathName | None = None,
    tuned: bool | None = None,
    batch_size: int | None = None,
    workers: int | None = None,
    **settings: Any,
) -> Guard:
    """Fit a detector to a classifier, in one pass over its training set.

    Args:
        model: A module, or a checkpoint: a file, a model folder or `hf:OWNER/NAME`.
        loader: The labelled training set, without augmentation, in any form that `evaluate`
            takes. By default the checkpoint's own.
        detector: Its name. By default `consensus`; or `himplos`, if settings for that are given.
            One that is inverted on this model is refused.
        head: The module that takes the features, where it cannot be found.
        transform: How images become the model's input, as in `evaluate`.
        classes: The class names in the model's order, or a file of them.
        arch: As in `evaluate`, like those that follow it. They apply to `Guard.calibrate` too.
        tuned: By default on; but off for a module on a GPU, where a copy would take your memory.
        **settings: The detector's settings, as in `p=50` for `himplos`. Write one that has the
            name of an argument above into the `detector`, as in `"mine:limit=3"`.

    Returns:
        A guard that gives scores. It gives verdicts once it is calibrated.

    Examples:
        >>> guard = protomask.fit("weights.ckpt", "pets/train", "consensus", batch_size=32)
        >>> guard.calibrate("pets/held_out").save("pets.guard", weights=True)
    """
    if isinstance(model, nn.Module):
        tuned = device_of(model).type == "cpu" if tuned is None else tuned
        batch_size = PLAIN_BATCH_SIZE if batch_size is None else batch_size
    if seed and detector in registry.DETECTORS and "seed" in registry.parameters_of(detector):
        settings["seed"] = seed
    setup = Setup(
        model,
        loader,
        head=head,
        transform=transform,
        classes=classes,
        arch=arch,
        entry=entry,
        weights=weights,
        benchmark=benchmark,
        limit=limit,
        train_limit=train_limit,
        seed=seed,
        data_root=data_root,
        download=download,
        jpeg_decoder=jpeg_decoder,
        skip_unreadable=skip_unreadable,
        cache_dir=cache_dir,
        tuned=tuned is not False,
        batch_size=batch_size,
        workers=workers,
    )
    return _fit(setup, detector, settings)


def make_guard(
    setup: Setup,
    detector: str | None,
    held_out: Any,
    ood: Any,
    tpr: float,
    confidence: float | None,
    per_class: bool,
    groups: str | None,
) -> Guard:
    """`fit` and `Guard.calibrate`, with all sets opened and counted before the long run."""
    if setup.new_backbone.keywords["precision"] != "float32":
        raise InputError("A guard runs in float32, so its threshold must be set in float32.")
    held_out, novel = setup.selection.known(held_out, "val"), setup.selection.novel_sets(ood)
    held_out = with_groups(held_out, groups)
    count = len(held_out if held_out.groups is None else set(held_out.groups))
    unit = "groups" if count < len(held_out) else "images"
    conformal.threshold_rank(count, tpr, confidence, unit)
    guard = _fit(setup, detector, {})
    return guard.calibrate(held_out, tpr, confidence, per_class=per_class, ood=novel, groups=groups)


def _fit(setup: Setup, detector: str | None, settings: dict[str, Any]) -> Guard:
    detector = detector or ("himplos" if settings or "himplos" in setup.settings else "consensus")
    choice = setup.choose({detector: settings})
    if len(choice.detectors) > 1:
        raise InputError(f"A guard has one detector, not {len(choice.detectors)}.")
    if idle := setup.idle_settings(choice):
        raise InputError(
            f"There are settings of {some(idle)}, but the guard's detector is {detector}. "
            f"Name the one that is meant, as in {option('detector', idle[0])}."
        )
    images = setup.selection.train()
    backbone = setup.start(images)
    scorer = Scorer(backbone, choice.detectors)
    scorer.run(Sets(aligned(backbone, images), {}), setup.command.loop)
    registry.log_settings(choice.detectors)

    statistics = scorer.statistics
    statistics.check_accuracy()
    plain = Extractor(own_copy(backbone.model), backbone.extractor.layout, backbone.extractor.head)
    detector_set = DetectorSet(plain, choice.detectors, backbone.transform)
    sample = refuse_inverted(detector_set, probe_batch := images.probe_batch(backbone.transform))
    prototypes = getattr(choice.detectors[choice.reference], "prototypes", None)
    profile = profile_of(sample.pooled, statistics, prototypes)
    guard = Guard(
        detector_set,
        scorer.fitted_on,
        backbone.input_shape,
        backbone.classes,
        backbone.spec,
        profile,
    )
    guard.new_backbone, guard.loop = setup.new_backbone, setup.command.loop
    guard.selection, guard.takes_signed = setup.selection, bool(probe_batch.min() < 0)
    guard.takes_any_size = len(scorer.training_shapes) > 1
    if not isinstance(setup.selection.given_train, str | os.PathLike):  # it keeps no loader alive
        guard.selection = replace(setup.selection, given_train=None)
    guard.training_images = images if images.can_reread else None
    if "sample" in detector_set.needs:
        guard.training_rows = statistics.stored.pooled.cpu(), statistics.sample_labels.cpu()
    return guard
