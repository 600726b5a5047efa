"""Choosing the method's settings on validation data."""

from typing import Any

import numpy as np

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP, shared_count
from protomask.data.image_set import ImageSet
from protomask.data.noise import Noise
from protomask.detectors.registry import settings_of
from protomask.errors import InputError, warn
from protomask.evaluation.metrics import ood_metrics
from protomask.evaluation.outputs import replacing
from protomask.evaluation.results import to_csv
from protomask.evaluation.studies.context import Context
from protomask.files import write
from protomask_cli.models import sources
from protomask_cli.recipes import to_yaml

_IMAGES = 2000


def tune(context: Context) -> None:
    """The lowest FPR95 wins. Noise is so easy that many tie, and the widest margin decides."""
    options, scorer = context.options, context.scorer
    validation = _validation_sets(context)
    percentiles = [p for p in options.percentiles if p > 0] or options.percentiles
    clips = [f",clip={clip:g}" for clip in options.clips] or [""]
    detectors = scorer.detectors([f"himplos:p={p:g}{clip}" for p in percentiles for clip in clips])
    module = scorer.score(detectors, context.sets.train, validation)
    if not scorer.trainer.is_global_zero:
        return

    rows: list[dict[str, Any]] = []
    for label, detector in detectors.items():
        known, novel = (module.scored[name].scores[label] for name in validation)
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

    print(f"\ntune, on {validation['ood'].origin} against {validation['id'].origin}")
    for row in [dict.fromkeys(best), *rows]:
        cells = (key if value is None else f"{value:.4g}" for key, value in row.items())
        print("".join(f"{cell:>9}" for cell in cells) + "  <- chosen" * (row is best))
    if (tied := sum(row["fpr95"] == best["fpr95"] for row in rows)) > 1:
        print(
            f"{tied} settings tied at FPR95 {best['fpr95']:.2f}; the standardised margin decided."
        )
    for name, value in chosen.items():
        if len(grid := {row[name] for row in rows}) > 1 and value in (min(grid), max(grid)):
            warn(
                f"The best {name}, {value:g}, is at the edge of its grid; a better may lie beyond."
            )
    print(f"To use them: protomask evaluate --config {context.folder / 'settings.yaml'} ...")


def _validation_sets(context: Context) -> dict[str, ImageSet]:
    options, train = context.options, context.sets.train
    assert train is not None
    count, transform = options.limit or _IMAGES, context.scorer.description.transform
    validation = {"id": train.sample(count, options.seed), "ood": Noise.of(count, options.seed)}
    tests = {}
    for role, source in (("id", options.val_id), ("ood", options.val_ood)):
        if source is None:
            continue
        whole = sources(options).open(source)
        validation[role] = whole.sample(options.limit, options.seed)
        seen = whole.fingerprints(transform)
        for name, images in context.sets.tests.items():
            if name not in tests:
                tests[name] = images.fingerprints(transform)
            if shared_count(seen, tests[name]) > ACCIDENTAL_OVERLAP * min(len(seen), len(images)):
                raise InputError(
                    f"--val-{role} {source} holds images of the test set '{name}'. "
                    "Settings tuned on them would flatter the result; use other images."
                )
    return validation
