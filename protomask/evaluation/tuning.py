"""Choosing detectors' settings on validation data."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP
from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.data.splits.leaks import refuse_test_images
from protomask.detectors.registry import settings_of
from protomask.detectors.specs import DetectorChoice, settings_in
from protomask.engine.backbone import Backbone
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, option, some, warn
from protomask.evaluation.metrics import ood_metrics
from protomask.evaluation.set_record import set_record
from protomask.log import log
from protomask.reports.tables import Row
from protomask.reports.text import text_table

VALIDATION_IMAGES = 2000


class Tuning(NamedTuple):
    #: For each label that has lists of settings, the label of the best combination.
    winners: dict[str, str]
    #: One row of validation metrics for each combination of settings.
    rows: list[Row]
    #: The pixel hashes of the validation images, under `val_ood` and, if it was given, `val_id`.
    fingerprints: dict[str, Tensor]
    #: What the search used, for run.json: its metric, its validation sets and its winners.
    record: dict[str, Any]

    @property
    def summary(self) -> str:
        """A sentence for the report, which says on which images the settings were chosen."""
        known, novel = self.record["val_id"], self.record["val_ood"]
        return (
            f"The settings of {some(list(self.winners))} were tuned by {self.record['metric']}, "
            f"on {known['images']:,} ID images of {known['source']} and {novel['images']:,} OOD "
            f"images of {novel['source']}."
        )

    def check_apart_from(self, tests: Mapping[str, Tensor]) -> None:
        for flag, found in self.fingerprints.items():
            refuse_test_images(option(flag), found, tests, ACCIDENTAL_OVERLAP)


def tune(
    backbone: Backbone,
    choice: DetectorChoice,
    train: ImageSet | None,
    known: ImageSet | None,
    novel: ImageSet,
    seed: int,
    by_auroc: bool = False,
) -> Tuning:
    """Run a grid search over each detector's settings, and choose the best on validation data.

    Args:
        backbone: The model that extracts the features.
        choice: The detectors. Those with a list of values, as in `himplos:p=[30,60]`, are tuned.
        train: The images to fit the detectors on.
        known: The in-distribution validation set, or None to hold out a part of `train` for this.
        novel: The OOD validation set.
        seed: The random seed for holding out images.
        by_auroc: Whether to choose the settings with the highest AUROC, as OpenOOD does. By
            default, those with the lowest FPR95 are chosen.
    """
    given = ["id", "ood"] if known else ["ood"]
    if known is None:
        train, known = _set_aside(train, seed)
    detectors = {point: choice.detectors[point] for grid in choice.grids.values() for point in grid}
    scorer = Scorer(backbone, detectors).run(Sets(train, {"id": known, "ood": novel}))
    scores = [scorer.detector_set.by_detector(r.scores, name) for name, r in scorer.scored.items()]
    criterion = "AUROC" if by_auroc else "FPR95"
    winners, rows = {}, []
    for label, points in choice.grids.items():
        grid = {
            point: {key: settings_of(detectors[point])[key] for key in settings_in(point)}
            | _figures(scores[0][point], scores[1][point])
            for point in points
        }
        if by_auroc:
            # A tie goes to the first combination, as in OpenOOD.
            best = max(grid, key=lambda point: grid[point]["auroc"])
        else:
            # A tie goes to the largest margin, which is the mean in-distribution score minus the
            # mean OOD score, divided by the pooled standard deviation.
            best = min(grid, key=lambda point: (grid[point]["fpr95"], -grid[point]["margin"]))
        winners[label] = best
        log(f"\nTuning {label} by {criterion}, on {novel.origin} against {known.origin}")
        _report(grid, best, by_auroc)
        rows += [row | {"detector": point, "chosen": point == best} for point, row in grid.items()]
    fingerprints = {f"val_{name}": scorer.scored[name].fingerprints for name in given}
    record = {
        "metric": criterion,
        "val_id": set_record(known, scorer.scored["id"].fingerprints),
        "val_ood": set_record(novel, scorer.scored["ood"].fingerprints),
        "is_val_id_from_train": "id" not in given,
        "chosen": winners,
    }
    return Tuning(winners, rows, fingerprints, record)


def refuse_grids_on_test_sets(grids: Collection[str]) -> None:
    """Raise an error if a run would search over detector settings on OpenOOD's test sets.

    OpenOOD's protocol allows such a search only on its validation sets. `grids` holds the labels of
    the detectors that have several values to try, such as `himplos:p=[30,60]`.
    """
    if grids:
        raise InputError(
            f"{some(grids)} has a list of settings, but OpenOOD's protocol forbids comparing "
            "settings on its test sets. Run `protomask evaluate`, which chooses among them on the "
            "validation sets, and then give the value that it chose."
        )


def _set_aside(train: ImageSet | None, seed: int) -> tuple[ImageSet, ImageSet]:
    """Split the training set in two: images to fit the detectors on, and validation images.

    The validation part is 20 % of the images, up to a maximum of 2,000.
    """
    problem = f"Tuning needs ID images that are not in any test set. Give {option('val_id')}."
    if train is None:
        raise InputError(problem)
    if not train.has_subsets:
        raise InputError(f"A part of {train.origin} cannot be set aside. {problem}")
    order = np.random.default_rng(seed).permutation(len(train))
    labels = train.labels_before_reading
    if labels is not None:  # At least one image of each class stays in the images to fit on.
        order = np.delete(order, np.unique(labels[order], return_index=True)[1])
    judging = np.sort(order[: min(len(train) // 5 + 1, VALIDATION_IMAGES)])
    return train.subset(np.delete(np.arange(len(train)), judging)), train.subset(judging)


def _figures(known: np.ndarray, novel: np.ndarray) -> Row:
    metrics, spread = ood_metrics(known, novel), np.sqrt((known.var() + novel.var()) / 2)
    margin = float((known.mean() - novel.mean()) / spread) if spread else 0.0
    return {"fpr95": 100 * metrics.fpr95, "auroc": 100 * metrics.auroc, "margin": margin}


def _report(grid: Mapping[str, Row], best: str, by_auroc: bool) -> None:
    """Log the validation metrics of each combination of settings, and mark the `best` one.

    Warn if a chosen value is the lowest or the highest that was tried.
    """

    def text(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    keys = [key for key in grid[best] if not (by_auroc and key in ("fpr95", "margin"))]
    lines = []
    for point, row in grid.items():
        mark = "<- chosen" if point == best else ""
        lines.append([*(text(row[key]) for key in keys), mark])
    log(text_table([*keys, ""], lines, left=()))

    tied = sum(row["fpr95"] == grid[best]["fpr95"] for row in grid.values())
    if tied > 1 and not by_auroc:
        log(f"{tied} settings tied in FPR95; the standardised margin decided.")

    for key in settings_in(best):
        tried = {row[key] for row in grid.values()}
        chosen = grid[best][key]
        is_number = type(chosen) in (int, float)
        if is_number and len(tried) > 1 and chosen in (min(tried), max(tried)):
            name = best.partition(":")[0]
            warn(
                f"The best value of {key} for {name}, {text(chosen)}, is at the edge of its grid. "
                "Try a wider range."
            )
