"""Choosing the method's settings on validation data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP, shared_count
from protomask.data.image_set import ImageSet
from protomask.data.outliers import Noise
from protomask.data.sets import Selection
from protomask.detectors.registry import settings_of
from protomask.errors import InputError, option, warn
from protomask.evaluation.metrics import ood_metrics
from protomask.evaluation.results import to_csv
from protomask.evaluation.studies.context import Context
from protomask.files import replacing, write
from protomask.log import log
from protomask.reports.text import text_table, to_yaml

_IMAGES = 2000


def tune(
    context: Context,
    validation: Mapping[str, ImageSet],
    percentiles: Sequence[float],
    clips: Sequence[float],
) -> None:
    """The lowest FPR95 wins. Noise is so easy that many tie, and the widest margin decides."""
    percentiles = [p for p in percentiles if p > 0] or percentiles
    endings = [f",clip={clip:g}" for clip in clips] or [""]
    labels = [f"himplos:p={p:g}{end}" for p in percentiles for end in endings]
    scorer = context.run(labels, validation)
    if context.folder is None:
        return

    scores = [
        scorer.detector_set.by_detector(rows.scores, name) for name, rows in scorer.scored.items()
    ]
    rows: list[dict[str, Any]] = []
    for label, detector in scorer.detector_set.detectors.items():
        known, novel = (by_label[label] for by_label in scores)
        metrics, settings = ood_metrics(known, novel), settings_of(detector)
        spread = np.sqrt((known.var() + novel.var()) / 2)
        rows.append(
            {"p": settings["p"], "clip": settings["clip"]}
            | {"fpr95": 100 * metrics.fpr95, "auroc": 100 * metrics.auroc}
            | {"margin": float((known.mean() - novel.mean()) / spread) if spread else 0.0}
        )
    best = min(rows, key=lambda row: (row["fpr95"], -row["margin"]))
    chosen = {"p": best["p"], "clip": best["clip"]}
    with replacing(context.folder) as staging:
        write(staging / "validation.csv", to_csv(rows))
        write(staging / "settings.yaml", to_yaml({"settings": {"himplos": chosen}}))

    log(f"\ntune, on {validation['ood'].origin} against {validation['id'].origin}")
    lines = [
        [*(f"{value:.4g}" for value in row.values()), "<- chosen" if row is best else ""]
        for row in rows
    ]
    log(text_table([*best, ""], lines, left=()))
    if (tied := sum(row["fpr95"] == best["fpr95"] for row in rows)) > 1:
        log(f"{tied} settings tied at FPR95 {best['fpr95']:.2f}; the standardised margin decided.")
    for name, value in chosen.items():
        if len(grid := {row[name] for row in rows}) > 1 and value in (min(grid), max(grid)):
            warn(
                f"The best {name}, {value:g}, is at the edge of its grid; a better may lie beyond."
            )
    log(f"To use them: protomask evaluate --config {context.folder / 'settings.yaml'} ...")


def validation_sets(
    context: Context, selection: Selection, known: str | None, novel: str | None
) -> dict[str, ImageSet]:
    """By default, training images against Gaussian noise. Test images are refused."""
    train, transform, seed = context.sets.train, context.backbone.transform, context.seed
    assert train and transform
    count = selection.limit or _IMAGES
    validation = {"id": train.sample(count, seed), "ood": Noise.of(count, seed)}
    tests = {}
    for role, source in (("id", known), ("ood", novel)):
        if source is None:
            continue
        whole = selection.sources.open(source)
        validation[role] = whole.sample(selection.limit, seed)
        seen = whole.fingerprints(transform)
        for name, images in context.sets.tests.items():
            if name not in tests:
                tests[name] = images.fingerprints(transform)
            if shared_count(seen, tests[name]) > ACCIDENTAL_OVERLAP * min(len(seen), len(images)):
                raise InputError(
                    f"{option(f'val_{role}', source)} holds images of the test set '{name}'. "
                    "Settings tuned on them would make the result optimistic; use other images."
                )
    return validation
