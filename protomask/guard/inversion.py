"""A trial of a fitted detector on made outliers, which shows if it points the wrong way."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from protomask.data.batching import Batch
from protomask.data.image_set import ImageSet
from protomask.data.outliers import made_outliers
from protomask.data.preprocessing.batches import required
from protomask.data.preprocessing.transform import Transform
from protomask.detectors.fitting.sketches import Sample
from protomask.detectors.fitting.statistics import Statistics
from protomask.detectors.panel import Panel
from protomask.detectors.specs import choose
from protomask.errors import warn
from protomask.models.extraction.features import Features
from protomask.models.hardware import device_of

IMAGES = 16
#: Healthy detectors often like one kind of outlier; an inverted one likes every kind.
_INVERTED_AUROC = 0.3
#: Those that so few images can fit.
_RIVALS = ("fdbd", "gen", "msp", "energy")


class TrainingSample:
    """A few images from all over a set. Those of a stream are kept as it goes by."""

    def __init__(self, source: ImageSet, transform: Transform | None) -> None:
        self._source, self._transform = source, transform
        self._kept = Sample(IMAGES)
        self._form: tuple[torch.Size, torch.dtype] | None = None

    def watch(self, name: str, batch: Batch, scores: Mapping[str, Tensor]) -> None:
        if batch.fleeting is None:
            return
        form = batch.fleeting.shape[1:], batch.fleeting.dtype
        self._form = self._form or form
        if form == self._form:
            self._kept.update(batch.start + np.arange(batch.size), {"images": batch.fleeting})

    def images(self) -> Tensor:
        if self._source.can_reread:
            return self._source.spread(IMAGES).load(required(self._transform))
        return self._kept.rows()["images"]


@torch.no_grad()
def warn_if_inverted(panel: Panel, images: Tensor) -> Features:
    """`images` are a few of the training set. Gives their features."""
    images = images.to(device_of(panel.extractor.model))
    if images.ndim != 4 or len(images) < IMAGES // 2:
        return panel.extract(images)
    sets = {"id": images, **made_outliers(images)}
    features = {name: panel.extract(batch) for name, batch in sets.items()}
    for label, aurocs in _trial(panel, features, sets).items():
        if max(aurocs.values()) < _INVERTED_AUROC:
            warn(
                f"{label} is inverted on this model: it ranks outliers above the training images "
                f"({_text(aurocs)}), so its guard would accept them. {_advice(panel, features)}"
            )
    return features["id"]


def _trial(
    panel: Panel, features: dict[str, Features], images: dict[str, Tensor]
) -> dict[str, dict[str, float]]:
    """By detector and kind of outlier, the AUROC."""
    scores = {name: panel(rows, images.get(name)).cpu() for name, rows in features.items()}
    known = scores.pop("id")[:, None]
    wins = {kind: (known - novel).sign().mean(dim=(0, 1)) for kind, novel in scores.items()}
    return {
        label: {kind: float(1 + margins[column]) / 2 for kind, margins in wins.items()}
        for column, label in enumerate(panel.detectors)
    }


def _advice(panel: Panel, features: dict[str, Features]) -> str:
    names = _RIVALS if panel.extractor.head.linear else _RIVALS[1:]
    rivals = Panel(panel.extractor, choose(names).detectors, panel.transform)
    statistics = Statistics(panel.extractor.head, rivals.needs)
    statistics.update(features["id"], None, 0)
    for detector in rivals.detectors.values():
        detector.fit(statistics)
    trials = _trial(rivals, features, {})
    best = max(trials, key=lambda label: min(trials[label].values()))
    if min(trials[best].values()) <= 0.5:
        return "No detector of logits does well; try consensus."
    return f"{best} does better ({_text(trials[best])}): use it, or consensus."


def _text(aurocs: dict[str, float]) -> str:
    return "AUROC " + ", ".join(f"{100 * value:.0f} on {kind}" for kind, value in aurocs.items())
