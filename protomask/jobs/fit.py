"""Fitting an OOD detector to a classifier's training set, which gives an uncalibrated guard."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from protomask.data.sets import Selection, Sets
from protomask.data.sources import Sources
from protomask.detectors import registry
from protomask.detectors.detector_set import DetectorSet
from protomask.detectors.specs import DetectorChoice
from protomask.engine.backbone import Backbone
from protomask.engine.cache import cache_root
from protomask.engine.classes import aligned
from protomask.engine.runtime import PLAIN, Runtime
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, naming_keywords, option, some
from protomask.files import PathName
from protomask.guard.guard import Guard
from protomask.guard.identity import own_copy
from protomask.guard.inversion import refuse_inverted
from protomask.guard.provenance import InputForm, Provenance
from protomask.guard.suitability import profile_of
from protomask.jobs.choices import DataChoice, ModelChoice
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
    prompt: str | None = None,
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
    """Fit an OOD detector to a classifier, in one pass over its training set.

    The fitted detector is then checked on synthetic outlier images. If it rates them as more
    in-distribution than the training images, an error is raised.

    Args:
        model: A module, or a checkpoint: a file, a model folder or `hf:OWNER/NAME`.
        loader: The labelled training set, without augmentation, in any form that `evaluate`
            takes. The default is the training set that the checkpoint records. A CLIP or SigLIP
            model with `classes` needs none.
        detector: The detector's name. The default is `consensus`. If you pass a detector setting
            such as `p=50`, the default is `himplos`. For a zero-shot classifier without a training
            set, the default is `max_logit`.
        head: The name of the model's final classification module, if it is not found automatically.
        transform: How images become the model's input: a `Transform`, a torchvision `Compose` or a
            transformers processor. For a checkpoint, it may be a dict of changes to the
            checkpoint's transform.
        classes: The class names in the order of the model's outputs, or a file that lists them.
        prompt: For a CLIP or SigLIP model, the sentence that describes a class, with `{}` in place
            of its name. The default is `a photo of a {}.`
        arch: The architecture, for a checkpoint that holds only weights. It is `torchvision:NAME`,
            `timm:NAME` or `FILE.py:NAME`.
        entry: If the checkpoint holds several sets of weights, the name of the one to use, such as
            `state_dict_ema`.
        weights: The name of published pretrained weights for `arch`. If `model` is None, they are
            downloaded.
        benchmark: A published benchmark, which supplies any datasets that are not given.
        limit: Use a random sample of at most this many images from each dataset that is later given
            to `Guard.calibrate`.
        train_limit: Use a class-balanced random sample of at most this many training images.
        seed: The random seed of those samples, and of a detector that has a `seed` setting.
        data_root: The folder that holds the built-in datasets, and to which they are downloaded.
        download: Whether to download a built-in dataset that is missing.
        jpeg_decoder: The JPEG decoder, `pillow` or `libjpeg9`. They give slightly different pixel
            values, and `libjpeg9` reproduces the published CIFAR results.
        skip_unreadable: Whether to leave out, and count, images that cannot be decoded.
        cache_dir: A folder in which to cache features, so that a repeated fit skips the model.
        tuned: Whether to run an optimised copy of the model, if it gives the same outputs. It is
            on by default, except for a module on a GPU, where the copy would use up GPU memory.
        batch_size: The number of images per batch. The default is 32 for a module. For a
            checkpoint, it is 1024 for images of up to 64 pixels per side, and 256 for larger ones.
        workers: The number of threads that decode files.
        **settings: The detector's settings, as in `p=50` for `himplos`. A setting can also follow
            the detector's name, as in `detector="himplos:p=50"`. Use that form for a setting that
            has the same name as one of the arguments above.

    Returns:
        A guard, which is the classifier together with the fitted detector. It can score images at
        once. After `Guard.calibrate` has set its threshold, it also accepts or rejects them.

    Examples:
        >>> guard = protomask.fit("weights.ckpt", "pets/train", "consensus", batch_size=32)
        >>> guard.calibrate("pets/held_out").save("pets.guard", weights=True)
    """
    if isinstance(model, nn.Module) and tuned is None:
        tuned = device_of(model).type == "cpu"
    if isinstance(model, nn.Module) and batch_size is None:
        batch_size = PLAIN.batch_size
    runtime = Runtime(
        tuned=tuned is not False,
        batch_size=batch_size,
        workers=workers,
        cache_dir=None if cache_dir is None else cache_root(cache_dir),
    )
    if seed and detector in registry.DETECTORS and "seed" in registry.parameters_of(detector):
        settings["seed"] = seed
    sources = Sources(data_root, download, jpeg_decoder, skip_unreadable)
    setup = Setup(
        ModelChoice(model, arch, entry, weights, transform, classes, head, prompt),
        DataChoice(sources, loader, None, benchmark, limit, train_limit, seed),
        runtime,
    )
    return fit_guard(setup, detector, settings)


def fit_guard(
    setup: Setup, detector: str | None, settings: dict[str, Any], allows_idle_settings: bool = False
) -> Guard:
    """Fit one OOD detector on the training set, and return it with the model as a `Guard`.

    The guard has no threshold yet.

    The user may have given settings for detectors other than the one being fitted. If
    `allows_idle_settings` is true, those settings are ignored. Otherwise, they raise an error.
    """
    choice = _choose_one_detector(setup, detector, settings, allows_idle_settings)
    if setup.has_only_class_names and not choice.needs_training_images:
        return _guard_without_training(setup, choice)
    images = setup.selection.train()
    backbone = setup.start(images)
    scorer = Scorer(backbone, choice.detectors).run(Sets(aligned(backbone, images), {}))
    registry.log_settings(choice.detectors)
    statistics = scorer.statistics
    statistics.check_accuracy()

    detector_set = _on_own_copy(backbone, choice)
    probe = images.probe_batch(backbone.transform)
    probe_features = refuse_inverted(detector_set, probe)
    prototypes = getattr(detector_set.sole_detector, "prototypes", None)

    training_rows = None
    if "sample" in detector_set.needs:
        training_rows = statistics.stored.pooled.cpu(), statistics.sample_labels.cpu()
    provenance = Provenance(
        input_form=InputForm(
            shape=backbone.input_shape,
            is_signed=bool(probe.min() < 0),
            has_any_size=len(scorer.training_shapes) > 1,
        ),
        class_count=backbone.num_classes,
        classes=backbone.classes,
        fitted_on=scorer.fitted_on,
        profile=profile_of(probe_features.pooled, statistics, prototypes),
        spec=backbone.spec,
        selection=_without_loader(setup.selection),
        training_images=images.originals(),
        training_rows=training_rows,
    )
    return Guard(detector_set, provenance, None, setup.runtime)


def _guard_without_training(setup: Setup, choice: DetectorChoice) -> Guard:
    """Return an uncalibrated guard for a zero-shot classifier, without using training images."""
    backbone = setup.start(None)
    scorer = Scorer(backbone, choice.detectors).run(Sets(None, {}))
    registry.log_settings(choice.detectors)
    provenance = Provenance(
        input_form=InputForm(backbone.input_shape),
        class_count=backbone.num_classes,
        classes=backbone.classes,
        fitted_on=scorer.fitted_on,
        spec=backbone.spec,
        selection=setup.selection,
    )
    return Guard(_on_own_copy(backbone, choice), provenance, None, setup.runtime)


def _on_own_copy(backbone: Backbone, choice: DetectorChoice) -> DetectorSet:
    """Copy the model, and return a `DetectorSet` that runs the fitted detector on that copy.

    The copy keeps the detector's scores the same even if the user changes their model later.
    """
    plain = Extractor(own_copy(backbone.model), backbone.extractor.layout, backbone.extractor.head)
    return DetectorSet(plain, choice.detectors, backbone.transform)


def _choose_one_detector(
    setup: Setup, name: str | None, settings: dict[str, Any], allows_idle_settings: bool
) -> DetectorChoice:
    if not name and setup.has_only_class_names:
        name = "max_logit"
    elif not name:
        name = "himplos" if settings or "himplos" in setup.settings else "consensus"
    choice = setup.choose({name: settings})
    if len(choice.detectors) > 1:
        raise InputError(f"A guard has one detector, not {len(choice.detectors)}.")
    idle = setup.idle_settings(choice)
    if idle and not allows_idle_settings:
        raise InputError(
            f"There are settings of {some(idle)}, but the guard's detector is {name}. "
            f"Name the one that is meant, as in {option('detector', idle[0])}."
        )
    return choice


def _without_loader(selection: Selection) -> Selection:
    """Return the user's choice of datasets, `selection`, without any in-memory training set.

    A training set that was given as a path is kept.
    """
    if isinstance(selection.given_train, str | os.PathLike):
        return selection
    # A fitted guard keeps its `Selection`. A data loader or a tensor in it could not be freed for
    # as long as the guard exists.
    return replace(selection, given_train=None)
