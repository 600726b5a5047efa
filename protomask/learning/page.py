"""The HTML report of `learn`, with its findings and the images that may harm the guard."""

from collections.abc import Mapping, Sequence

from protomask.engine.embedding import Embedded
from protomask.errors import warnings_so_far
from protomask.guard.heatmaps import as_image, drawn_preview
from protomask.guard.trade_off_plot import trade_off_plot
from protomask.learning.fitting import rows_of
from protomask.learning.learnt import Learnt
from protomask.learning.suspects import Suspect
from protomask.reports.templates import render

#: The maximum number of images in a section, and the maximum in a section that is ranked by score.
_MOST_SHOWN, _MOST_RANKED = 60, 10


def learnt_page(
    learnt: Learnt, findings: Sequence[str], suspects: Mapping[str, Sequence[Suspect]]
) -> str:
    assert learnt.provenance.spec is not None
    return render(
        "learnt.html",
        title=f"What was learnt from {learnt.split.train.images.origin}",
        backbone=learnt.provenance.spec.name,
        notes=warnings_so_far(),
        findings=findings,
        suspects=suspects,
        trade_off=learnt.trade_off,
        trade_off_plot=trade_off_plot(learnt.trade_off) if learnt.trade_off else None,
        most=_MOST_SHOWN,
        has_maps=learnt.has_maps,
        left_out=_left_out_parts(learnt),
        mapped=_ranked_parts(learnt),
    )


def _left_out_parts(learnt: Learnt) -> list[Suspect]:
    """Build the report's list of images that were dropped from training as probably defective.

    The first 60 entries have a preview with the anomaly map drawn over it.
    """
    threshold = learnt.calibration.thresholds.by_class()[0]
    cards: list[Suspect] = []
    for part in learnt.split.left_out:
        if part.maps is None:
            continue
        for index in range(len(part)):
            is_shown = len(cards) < _MOST_SHOWN
            preview = _preview_with_map(learnt, part, index, threshold) if is_shown else b""
            score = -part.maps[index].max()
            cards.append(Suspect(part.images.path(index), preview, f"score {score:.4g}"))
    return cards


def _ranked_parts(learnt: Learnt) -> dict[str, list[Suspect]]:
    """Build the report's lists of the hardest images for the defect detector.

    These are the good images that look most anomalous, and the defective images that look least
    anomalous. The lists are keyed by section heading. Each entry has a preview with the anomaly map
    drawn over it.
    """
    split = learnt.split
    thresholds = learnt.calibration.thresholds.by_class()
    sections = {
        "The most unusual good parts": split.held_out or split.train,
        "The most unusual good test images": split.tested,
        "The least unusual defects": split.unknown,
        "The least unusual of the known bad parts": split.known_bad,
    }
    cards: dict[str, list[Suspect]] = {}
    for heading, part in sections.items():
        if part is None or part.maps is None:
            continue
        rows = rows_of(part, learnt.detector_set)
        scores = rows.scores[:, 0]
        worst_first = scores.argsort(descending=part is split.unknown or part is split.known_bad)
        cards[heading] = []
        for index in worst_first[:_MOST_RANKED].tolist():
            preview = _preview_with_map(learnt, part, index, thresholds[rows.predicted[index]])
            card = Suspect(part.images.path(index), preview, f"score {scores[index]:.4g}")
            cards[heading].append(card)
    return cards


def _preview_with_map(learnt: Learnt, part: Embedded, index: int, threshold: float) -> bytes:
    assert part.maps is not None
    image = as_image(part.images.source(index), learnt.detector_set.transform)
    return drawn_preview(image, part.maps[index], threshold)
