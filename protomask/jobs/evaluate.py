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
    """An argument's default, as against the same value given by the caller."""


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
    """Compare detectors on a classifier, with one pass of its backbone for each image.

    A set is a folder, an archive, a table, a catalogue name, a list of files or images, a
    `Dataset`, a loader, a tensor or an array. Nothing is written without `out` or `cache_dir`.

    Args:
        model: A module, which runs on its own device. Or a checkpoint, which runs on the GPU if
            there is one: a file, a model folder or `hf:OWNER/NAME`. A checkpoint brings its
            transform, classes, sets and published settings.
        train: The labelled training set, which the detectors are fitted on.
        id: In-distribution images that training never saw.
        ood: Out-of-distribution sets, by name.
        near_ood: More of them, which are averaged apart.
        shifted: ID sets under covariate shift, by name. They should be accepted.
        val_ood: An OOD set to choose settings on. Where a detector's settings hold lists, only
            their best combination is tested. Without it, every combination is.
        val_id: The ID images for that choice; by default a fifth of `train`, up to 2,000.
        detectors: Names, `[TITLE=]NAME:SETTING=VALUE`, `paper` or `all`; or settings by name. By
            default the paper's, and the one that a fine-tuned checkpoint names.
        transform: A `Transform`, a torchvision `Compose` or a transformers processor. For a
            checkpoint, also changes to its own, as in `{"size": 64}`.
        classes: The class names in the model's order, or a file of them.
        prompt: For a CLIP or SigLIP model, the sentence that describes a class, with `{}` in place
            of its name. The default is `a photo of a {}.`
        head: The module that takes the features, where it cannot be found.
        settings: Settings by detector, as in `{"himplos": {"p": 50}}`.
        reference: The detector that the others are set against.
        metrics: The columns of results.csv that the table shows. The default is `fpr95` and
            `auroc`.
        bootstrap: Resamples behind each interval; 0 for none.
        seed: Of the samples and the intervals.
        out: A folder for the tables, the scores, the report and TensorBoard.
        cache_dir: A folder to keep features in, so that a repeated run needs no pass.
        benchmark: A published benchmark, whose sets stand in for those not given.
        skip: OOD sets of the benchmark to leave out.
        limit: Use a seeded sample of that size of each set but `train`.
        train_limit: The same for `train`, with as many images of each class.
        data_root: Where catalogue sets lie or are downloaded to.
        download: Whether to fetch a missing catalogue set.
        jpeg_decoder: `libjpeg9` gives the pixels behind the published CIFAR figures.
        skip_unreadable: Leave out, and count, images that cannot be decoded.
        tuned: Run a faster form of the model, once it has given the same answer.
        precision: Of the backbone: `float32`, `bfloat16` or `float16`.
        batch_size: Images at a time; by default 1024 small ones, or else 256.
        workers: Threads that decode files, each a batch ahead.
        arch: The architecture of bare weights: `torchvision:NAME`, `timm:NAME` or `FILE.py:NAME`.
        entry: Which weights to take of a checkpoint that has several.
        weights: The name of published weights of `arch`. With `model=None`, they are fetched.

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
    """Compare detectors on one model. Both `protomask.evaluate` and the command call this."""
    check_resamples(comparison.bootstrap)
    for metric in comparison.metrics:
        metric_named(metric)  # A misspelt one fails before the model is opened.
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
        if folder:  # The report shows the worst mistakes.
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
    """Build the detectors. The default ones are the paper's, and any that suit this checkpoint."""
    detectors, reference = comparison.detectors, comparison.reference
    if detectors is PAPER and setup.is_zero_shot:
        detectors = ["mcm", PAPER, "max_logit"] if setup.selection.has_train else _WITHOUT_TRAINING
        reference = reference or "mcm"
    elif detectors is PAPER and setup.checkpoint and setup.checkpoint.detector:
        detectors = [PAPER, setup.checkpoint.detector]
        reference = reference or setup.checkpoint.detector
    return setup.choose(detectors, reference, winners)


def _check_table_metrics(comparison: Comparison, sets: Sets) -> None:
    """Refuse, before any pass, a column that this run would leave empty."""
    check_metrics(comparison.metrics, sets.shifted)
    for name in comparison.metrics:
        if name in INTERVAL_ENDS and not comparison.bootstrap:
            raise InputError(f"The metric {name} needs a {option('bootstrap')} above 0.")


def _validation_sets(
    setup: Setup, comparison: Comparison, choice: DetectorChoice
) -> tuple[ImageSet | None, ImageSet | None]:
    """Open the ID and the OOD set on which lists of settings are tuned."""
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
        warn(f"{option('train_limit')} is not used: these detectors fit on nothing.")


def _flags_to_record(setup: Setup, invocation: Invocation) -> dict[str, Any]:
    """Return the settings of the run. A model from the hub is recorded with its revision."""
    flags = dict(invocation.flags)
    if setup.spec and str(setup.choice.model).startswith("hf:"):
        flags["ckpt"] = [setup.spec.source]
    return flags


def _refuse_leaks(scorer: Scorer, checkpoint: Classifier | None, tuning: Tuning | None) -> None:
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
