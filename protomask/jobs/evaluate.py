"""Comparing detectors on a model."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP
from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets, is_given
from protomask.data.sources import Sources
from protomask.data.splits.leaks import refuse_test_images
from protomask.detectors.registry import log_settings
from protomask.detectors.specs import DetectorChoice, Detectors
from protomask.engine.cache import cache_root
from protomask.engine.runtime import Runtime
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, option, recorded_warnings, some, warn
from protomask.evaluation.bootstrap import check_resamples
from protomask.evaluation.comparison import results_of, warn_if_misleading
from protomask.evaluation.outputs import OUTPUTS, Report, save_evaluation
from protomask.evaluation.results import Results
from protomask.evaluation.tuning import Tuning, tune
from protomask.files import PathName, locked_folder
from protomask.jobs.choices import Comparison, DataChoice, Invocation, ModelChoice
from protomask.jobs.setup import Setup
from protomask.models.loading.checkpoints import Classifier
from protomask.outputs.folders import check_replaceable
from protomask.reports.metrics import INTERVAL_ENDS, check_metrics, metric_named


class _Default(str):
    """A string that marks an argument's default value.

    It lets `evaluate` tell whether the caller left `detectors` at its default, `paper`, or passed
    `"paper"` explicitly.
    """


PAPER = _Default("paper")
#: The default detectors of a zero-shot classifier without a training set.
_WITHOUT_TRAINING = ("mcm", "max_logit", "msp", "energy", "gen", "gradnorm")


def evaluate(
    model: nn.Module | PathName | None,
    train: Any = None,
    id: Any = None,
    ood: Any = None,
    *,
    near_ood: Any = None,
    shifted: Any = None,
    val_ood: Any = None,
    val_id: Any = None,
    detectors: Detectors = PAPER,
    transform: Any = None,
    classes: Sequence[str] | None = None,
    prompt: str | None = None,
    head: str | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    reference: str | None = None,
    metrics: Sequence[str] = (),
    bootstrap: int = 1000,
    seed: int = 0,
    out: PathName | None = None,
    cache_dir: PathName | None = None,
    benchmark: str | None = None,
    skip: Collection[str] = (),
    limit: int | None = None,
    train_limit: int | None = None,
    data_root: PathName = "data",
    download: bool = True,
    jpeg_decoder: str = "pillow",
    skip_unreadable: bool = False,
    tuned: bool = True,
    precision: str = "float32",
    batch_size: int | None = None,
    workers: int | None = None,
    arch: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
) -> Results:
    """Evaluate and compare OOD detectors on a classifier, which runs only once on each image.

    Each dataset may be a folder, an archive, a table, the name of a built-in dataset, a list of
    files or images, a `Dataset`, a data loader, a tensor or an array. No files are written unless
    `out` or `cache_dir` is given.

    Args:
        model: A module, which runs on its own device, or a checkpoint, which runs on the GPU if
            there is one. A checkpoint is a file, a model folder or `hf:OWNER/NAME`. It supplies
            defaults for the transform, the classes, the datasets and the detectors' settings.
        train: The labelled training set, which the detectors are fitted on.
        id: The in-distribution (ID) test images, which must not have been used in training.
        ood: The out-of-distribution datasets, as a list or as a dict from names to datasets.
        near_ood: OOD datasets that resemble the ID images. Their metrics are averaged separately.
        shifted: Datasets of ID images under covariate shift, which a detector should accept.
        val_ood: An OOD validation set for tuning the detectors' hyperparameters. List the candidate
            values in `detectors`, as in `himplos:p=[30,60]`. With `val_ood`, only the values that
            do best on it are tested. Without it, every combination of values is tested.
        val_id: The ID validation set for tuning. The default is 20 % of `train`, up to 2,000
            images.
        detectors: The detectors to compare. Each is a name such as `himplos`, optionally with
            settings and a display title, as in `[TITLE=]NAME:SETTING=VALUE`. A dict from names to
            settings works too. `paper` selects the detectors of the HIMPLoS paper, and `all` adds
            the others, except the slow `odin` and `rankfeat`. The default is `paper`. If the
            checkpoint stores a recommended detector, as one from `train --frozen` does, the default
            includes that detector too.
        transform: How images become the model's input: a `Transform`, a torchvision `Compose` or a
            transformers processor. For a checkpoint, it may be a dict of changes to the
            checkpoint's transform, as in `{"size": 64}`.
        classes: The class names in the order of the model's outputs, or a file that lists them.
        prompt: For a CLIP or SigLIP model, the sentence that describes a class, with `{}` in place
            of its name. The default is `a photo of a {}.`
        head: The name of the model's final classification module, if it is not found automatically.
        settings: The settings of each detector, as in `{"himplos": {"p": 50}}`.
        reference: The detector that the others are compared with.
        metrics: The columns of results.csv that the table shows. The default is `fpr95` and
            `auroc`.
        bootstrap: The number of bootstrap resamples for the confidence intervals. 0 turns them off.
        seed: The random seed for sampling the datasets and for the bootstrap.
        out: A folder in which to write the tables, the scores, the report and TensorBoard events.
        cache_dir: A folder in which to cache features, so that a repeated run skips the model.
        benchmark: A published benchmark, which supplies any datasets that are not given.
        skip: The names of the benchmark's OOD datasets to leave out.
        limit: Use a random sample of at most this many images from each dataset except `train`.
        train_limit: Use a class-balanced random sample of at most this many images from `train`.
        data_root: The folder that holds the built-in datasets, and to which they are downloaded.
        download: Whether to download a built-in dataset that is missing.
        jpeg_decoder: The JPEG decoder, `pillow` or `libjpeg9`. They give slightly different pixel
            values, and `libjpeg9` reproduces the published CIFAR results.
        skip_unreadable: Whether to leave out, and count, images that cannot be decoded.
        tuned: Whether to run an optimised form of the model, if it gives the same outputs.
        precision: The backbone's floating-point type: `float32`, `bfloat16` or `float16`.
        batch_size: The number of images per batch. The default is 1024 for images of up to 64
            pixels per side, and 256 for larger ones.
        workers: The number of threads that decode image files. Each thread prefetches one batch.
        arch: The architecture, for a checkpoint that holds only weights. It is `torchvision:NAME`,
            `timm:NAME` or `FILE.py:NAME`.
        entry: If the checkpoint holds several sets of weights, the name of the one to use, such as
            `state_dict_ema`.
        weights: The name of published pretrained weights for `arch`. If `model` is None, they are
            downloaded.

    Returns:
        The scores and the metrics, which print as a table.

    Examples:
        >>> results = protomask.evaluate("weights.ckpt", "pets/train", "pets/test", ["other"])
        >>> results["himplos", "other"].auroc > 0.9
        True
    """
    runtime = Runtime(
        precision=precision,
        tuned=tuned,
        batch_size=batch_size,
        workers=workers,
        cache_dir=cache_root(cache_dir) if cache_dir else None,
    )
    sources = Sources(data_root, download, jpeg_decoder, skip_unreadable)
    comparison = Comparison(
        detectors=detectors,
        settings=settings or {},
        reference=reference,
        ood=ood,
        near_ood=near_ood,
        shifted=shifted,
        skip=skip,
        val_id=val_id,
        val_ood=val_ood,
        bootstrap=bootstrap,
        metrics=[metrics] if isinstance(metrics, str) else list(metrics),
    )
    recorded = {
        "bootstrap": bootstrap,
        "seed": seed,
        "limit": limit,
        "train_limit": train_limit,
        "jpeg_decoder": jpeg_decoder,
        "tuned": tuned,
        "precision": precision,
    }
    return run_evaluation(
        ModelChoice(model, arch, entry, weights, transform, classes, head, prompt),
        DataChoice(sources, train, id, benchmark, limit, train_limit, seed),
        comparison,
        runtime,
        Invocation(recorded),
        out,
    )


@recorded_warnings()
def run_evaluation(
    model: ModelChoice,
    data: DataChoice,
    comparison: Comparison,
    runtime: Runtime,
    invocation: Invocation,
    out: PathName | None,
) -> Results:
    """Evaluate OOD detectors on one model, write any outputs to `out`, and return the results.

    Both `protomask.evaluate` and the `evaluate` command call this function.
    """
    check_resamples(comparison.bootstrap)
    for metric in comparison.metrics:
        metric_named(metric)  # This rejects a misspelt metric before the model is loaded.
    setup = Setup(model, data, runtime, comparison.settings)

    choice = _choose_detectors(setup, comparison)
    val_id, val_ood = _validation_sets(setup, comparison, choice)
    if val_ood:
        setup.runtime = runtime.with_some_cache()  # Tuning fits the detectors twice.
    needs_train = choice.needs_training_images or bool(val_ood and not val_id)
    _warn_of_unused(setup, choice, needs_train, invocation)
    sets = setup.open_sets(comparison, needs_train)
    _check_table_metrics(comparison, sets)

    with locked_folder(out if runtime.loop.is_main else None) as folder:
        check_replaceable(folder, OUTPUTS)
        backbone, sets = setup.start_comparison(sets)
        if folder:  # The report needs previews, to show the images that a detector gets most wrong.
            for images in sets.tests.values():
                images.keep_previews()

        tuning = None
        if val_ood:
            tuning = tune(
                backbone, choice, sets.train, val_id, val_ood, data.seed, sets.follows_openood
            )
            choice = _choose_detectors(setup, comparison, tuning.winners)

        scorer = Scorer(backbone, choice.detectors, choice.optional).run(sets)
        _refuse_leaks(scorer, setup.checkpoint, tuning)
        log_settings(scorer.detector_set.detectors)

        results = results_of(
            scorer,
            sets,
            comparison.bootstrap,
            data.seed,
            choice.titles,
            choice.reference,
            comparison.metrics,
        )
        if setup.checkpoint:
            checkpoint = setup.checkpoint
            results = replace(
                results, model=checkpoint.identity, class_count=checkpoint.spec.num_classes
            )
        warn_if_misleading(scorer, results)

        if folder:
            report = Report(
                title=_title(setup),
                is_chosen=bool(comparison.reference),
                settings=_flags_to_record(setup, invocation),
                code_flags=invocation.code_flags,
                choice=choice,
                tuning=tuning,
            )
            save_evaluation(folder, results, scorer, sets, report)
    return results


def _choose_detectors(
    setup: Setup, comparison: Comparison, winners: Mapping[str, str] | None = None
) -> DetectorChoice:
    """Build the OOD detectors that the evaluation compares.

    By default, these are the detectors of the HIMPLoS paper, plus the recommended detector if the
    checkpoint stores one. A zero-shot classifier has a different default list.

    `winners` holds the results of hyperparameter tuning, if there was any. For example, with
    `{"himplos:p=[30,60]": "himplos:p=30"}`, HIMPLoS is built only with p=30.
    """
    detectors, reference = comparison.detectors, comparison.reference
    if detectors is PAPER and setup.is_zero_shot:
        detectors = ["mcm", PAPER, "max_logit"] if setup.selection.has_train else _WITHOUT_TRAINING
        reference = reference or "mcm"
    elif detectors is PAPER and setup.checkpoint and setup.checkpoint.detector:
        detectors = [PAPER, setup.checkpoint.detector]
        reference = reference or setup.checkpoint.detector
    return setup.choose(detectors, reference, winners)


def _check_table_metrics(comparison: Comparison, sets: Sets) -> None:
    """Raise an error if a metric that the user requested cannot be computed in this run."""
    check_metrics(comparison.metrics, sets.shifted)
    for name in comparison.metrics:
        if name in INTERVAL_ENDS and not comparison.bootstrap:
            raise InputError(f"The metric {name} needs a {option('bootstrap')} above 0.")


def _validation_sets(
    setup: Setup, comparison: Comparison, choice: DetectorChoice
) -> tuple[ImageSet | None, ImageSet | None]:
    """Open the validation sets on which the detectors' settings are tuned.

    Return two values: the in-distribution set and the OOD set. Either may be None.
    """
    is_asked_for = is_given(comparison.val_id) or is_given(comparison.val_ood)
    if not (is_asked_for or choice.grids):
        return None, None
    try:
        val_id = setup.selection.validation(comparison.val_id, "val_id")
        val_ood = setup.selection.validation(comparison.val_ood, "val_ood")
    except InputError as error:
        raise InputError(
            f"{error} Lists of settings are tuned on {option('val_id')} against "
            f"{option('val_ood')}, which by default are the benchmark's validation sets."
        ) from None
    if val_ood and not val_id and setup.has_only_class_names:
        raise InputError(f"Without a training set, tuning needs ID images in {option('val_id')}.")
    if is_asked_for and not (val_ood is not None and choice.grids):
        raise InputError(
            f"Tuning needs {option('val_ood')}, and a list of settings as in 'himplos:p=[30,60]'."
        )
    return val_id, val_ood


def _warn_of_unused(
    setup: Setup, choice: DetectorChoice, needs_train: bool, invocation: Invocation
) -> None:
    idle = setup.idle_settings(choice)
    if idle and "settings" not in invocation.from_files:
        warn(f"The settings of {some(idle)} are not used: no such detector runs.")
    if setup.data.train_limit and not needs_train and "train_limit" not in invocation.from_files:
        warn(f"{option('train_limit')} is not used: these detectors need no training images.")


def _flags_to_record(setup: Setup, invocation: Invocation) -> dict[str, Any]:
    """Return the command-line flags to save, so that the run can be repeated.

    If the model comes from Hugging Face, its exact revision is added to its name.
    """
    flags = dict(invocation.flags)
    if setup.spec and str(setup.choice.model).startswith("hf:"):
        flags["ckpt"] = [setup.spec.source]
    return flags


def _refuse_leaks(scorer: Scorer, checkpoint: Classifier | None, tuning: Tuning | None) -> None:
    """Raise an error if test images have leaked into tuning or training.

    The test sets are compared with the validation sets on which the detectors were tuned, and with
    any OOD examples (outliers) that the model was trained on.
    """
    tests = {name: rows.fingerprints for name, rows in scorer.scored.items()}
    if tuning:
        tuning.check_apart_from(tests)
    if checkpoint and checkpoint.outliers is not None:
        what = "The set of outliers that this model was trained against"
        refuse_test_images(what, checkpoint.outliers, tests, ACCIDENTAL_OVERLAP)


def _title(setup: Setup) -> str:
    model = setup.choice.model
    if setup.spec is None:
        return type(setup.model).__name__
    if not isinstance(model, str | os.PathLike) or str(model).startswith("hf:"):
        return setup.spec.name
    return f"{setup.spec.name} ({Path(*Path(model).parts[-2:])})"
