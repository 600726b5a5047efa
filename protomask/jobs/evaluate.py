"""Comparing detectors on a model."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP
from protomask.data.splits.leaks import refuse_test_images
from protomask.detectors.registry import log_settings
from protomask.detectors.specs import Detectors
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, option, recorded_warnings, some, warn
from protomask.evaluation.bootstrap import check_resamples
from protomask.evaluation.comparison import results_of, warn_if_misleading
from protomask.evaluation.outputs import OUTPUTS, Report, save_evaluation
from protomask.evaluation.results import Results
from protomask.evaluation.tuning import Tuning, tune
from protomask.files import PathName, locked_folder, scratch_folder
from protomask.jobs.setup import Setup
from protomask.models.loading.checkpoints import Classifier
from protomask.outputs.folders import check_replaceable


class _Default(str):
    """An argument's default, as against the same value given by the caller."""


PAPER = _Default("paper")


@recorded_warnings()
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
    head: str | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    reference: str | None = None,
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
        head: The module that takes the features, where it cannot be found.
        settings: Settings by detector, as in `{"himplos": {"p": 50}}`.
        reference: The detector that the others are set against.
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
    check_resamples(bootstrap)
    plain_options: dict[str, Any] = {
        "seed": seed,
        "limit": limit,
        "train_limit": train_limit,
        "jpeg_decoder": jpeg_decoder,
        "tuned": tuned,
        "precision": precision,
    }
    setup = Setup(
        model,
        train,
        arch=arch,
        entry=entry,
        weights=weights,
        transform=transform,
        classes=classes,
        head=head,
        settings=settings,
        benchmark=benchmark,
        data_root=data_root,
        download=download,
        skip_unreadable=skip_unreadable,
        cache_dir=cache_dir or (None if val_ood is None else scratch_folder()),  # it fits twice
        batch_size=batch_size,
        workers=workers,
        **plain_options,
    )
    own = setup.checkpoint.detector if setup.checkpoint and detectors is PAPER else None
    choose = partial(setup.choose, [detectors, own] if own else detectors, reference or own)
    choice = choose()
    known, novel = map(setup.selection.validation, (val_id, val_ood))
    if (known or novel) and not (novel and choice.grids):
        raise InputError(
            f"Tuning needs {option('val_ood')}, and a list of settings as in 'himplos:p=[30,60]'."
        )
    if idle := setup.idle_settings(choice):
        warn(f"The settings of {some(idle)} are not used: no such detector runs.")
    needs_train = choice.needs_training_images or bool(novel and not known)
    sets = setup.open_sets(id, ood, near_ood, skip, needs_train, shifted=shifted)
    with locked_folder(out) as folder:
        check_replaceable(folder, OUTPUTS)
        backbone, sets = setup.start_comparison(sets)
        for images in sets.tests.values() if folder else ():
            images.keep_previews()
        loop, tuning = setup.command.loop, None
        if novel:
            tuning = tune(backbone, choice, sets.train, known, novel, seed, loop)
            choice = choose(tuning.winners)
        scorer = Scorer(backbone, choice.detectors, choice.optional).run(sets, loop)
        _refuse_leaks(scorer, setup.checkpoint, tuning)
        log_settings(scorer.detector_set.detectors)
        results = results_of(scorer, sets, bootstrap, seed, choice.titles, choice.reference)
        if setup.checkpoint:
            results = replace(results, model=setup.checkpoint.identity)
        warn_if_misleading(scorer, results)
        if folder:
            flags = dict(setup.command.flags or {"bootstrap": bootstrap, **plain_options})
            if setup.spec and str(model).startswith("hf:"):  # the revision that ran
                flags["ckpt"] = [setup.spec.source]
            title, code_flags = _title(model, setup), setup.command.code_flags
            report = Report(title, bool(reference), flags, code_flags, choice, tuning)
            save_evaluation(folder, results, scorer, sets, report)
    return results


def _refuse_leaks(scorer: Scorer, checkpoint: Classifier | None, tuning: Tuning | None) -> None:
    tests = {name: rows.fingerprints for name, rows in scorer.scored.items()}
    if tuning:
        tuning.check_apart_from(tests)
    if checkpoint and checkpoint.outliers is not None:
        what = "The set of outliers that this model was trained against"
        refuse_test_images(what, checkpoint.outliers, tests, ACCIDENTAL_OVERLAP)


def _title(model: Any, setup: Setup) -> str:
    if setup.spec is None:
        return type(setup.model).__name__
    if not isinstance(model, str | os.PathLike) or str(model).startswith("hf:"):
        return setup.spec.name
    return f"{setup.spec.name} ({Path(*Path(model).parts[-2:])})"
