"""The one path of evaluation: `Trainer.validate` fits the detectors, `Trainer.test` scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.functional.classification import multiclass_accuracy
from torchmetrics.utilities import dim_zero_cat

from protomask.data.fingerprints import image_fingerprints
from protomask.detectors.panel import Panel
from protomask.detectors.statistics import Statistics
from protomask.evaluation.cache import FeatureCache
from protomask.models.features import EXTRAS, Features


@dataclass(frozen=True)
class Scored:
    """One set's outcome, in the source's order."""

    scores: dict[str, np.ndarray]
    predicted: Tensor
    fingerprints: Tensor
    #: The pooled features, if they were asked for.
    pooled: Tensor

    def accuracy(self, labels: np.ndarray) -> float:
        count = max(int(labels.max()), int(self.predicted.max()), 1) + 1
        return float(multiclass_accuracy(self.predicted, torch.tensor(labels), count, "micro"))


class OODModule(LightningModule):
    """`sets` names the test loaders in order. Afterwards, every process has them in `scored`."""

    def __init__(
        self,
        panel: Panel,
        sets: Sequence[str],
        cache: FeatureCache | None = None,
        classes: Sequence[str] | None = None,
        keep_features: bool = False,
    ) -> None:
        super().__init__()
        self.panel, self.sets, self.cache = panel, sets, cache
        self.classes, self.keep_features = classes, keep_features
        self.rows = nn.ModuleList(_Rows(4) for _ in sets)
        self.fitted_rows = _Rows(1)
        self.statistics = panel.new_statistics(classes)
        self.scored: dict[str, Scored] = {}
        self.fitted_on = torch.empty(0, dtype=torch.int64)
        #: How many images this process has put through the backbone.
        self.extracted = 0
        self.eval()

    def on_validation_epoch_start(self) -> None:
        self.statistics = self.panel.new_statistics(self.classes)

    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> None:
        features, fingerprints = self._features(batch)
        if batch["count"]:
            self.statistics._update(features, batch.get("labels"), batch["start"])
        self.fitted_rows.update(batch["start"], fingerprints)

    def on_validation_epoch_end(self) -> None:
        if self.trainer.world_size > 1:
            self.statistics = self._merged(self.statistics)
        (self.fitted_on,) = self.fitted_rows.take()
        self.panel.fit(self.statistics)

    def test_step(self, batch: dict[str, Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        features, fingerprints = self._features(batch)
        if batch["count"]:
            scores = self.panel(features, self._input(batch) if self.panel.needs_pixels else None)
        else:
            scores = features.logits.new_empty(0, len(self.panel.detectors)).double()
        pooled = features.pooled if self.keep_features else features.pooled[:, :1].clone()
        rows: Any = self.rows[dataloader_idx]
        rows.update(batch["start"], scores, features.logits.argmax(dim=1), fingerprints, pooled)

    def on_test_epoch_end(self) -> None:
        rows: Any
        for name, rows in zip(self.sets, self.rows, strict=True):
            scores, *rest = rows.take()
            self.scored[name] = Scored(self.panel.by_detector(scores, name), *rest)

    def _input(self, batch: dict[str, Any]) -> Tensor:
        assert self.panel.transform is not None
        return self.panel.transform.normalize(batch["images"])

    def _features(self, batch: dict[str, Any]) -> tuple[Features, Tensor]:
        extractor = self.panel.extractor
        if batch["count"] == 0:
            pooled = extractor.head.weight[:0]
            return Features(pooled, extractor.head(pooled)), pooled[:, 0].long()
        if (stored := batch.get("cached")) is None:
            # Extras that no detector wants today are cheap, and spare a second pass tomorrow.
            wanted = extractor.extras if self.cache else self.panel.needs
            found = extractor(self._input(batch), wanted)._asdict()
            stored = {name: found[name] for name in ("pooled", *EXTRAS) if found[name] is not None}
            stored["fingerprints"] = image_fingerprints(batch["images"])
            self.extracted += batch["count"]
            if self.cache:
                self.cache.save(batch["key"], stored)
        extras = (stored.get(name) for name in EXTRAS)
        pooled = stored["pooled"]
        return Features(pooled, extractor.head(pooled), *extras), stored["fingerprints"].clone()

    def _merged(self, mine: Statistics) -> Statistics:
        """All processes' statistics, one at a time and in the same order on each."""
        merged = self.panel.new_statistics(self.classes)
        for rank in range(self.trainer.world_size):
            merged._merge(self.trainer.strategy.broadcast(mine, src=rank))
        return merged


class _Rows(Metric):
    """Columns of per-image values, gathered from all processes and put back in order."""

    full_state_update = False

    def __init__(self, count: int) -> None:
        super().__init__()
        self.names = [f"column{number}" for number in range(count + 1)]
        for name in self.names:
            self.add_state(name, [], dist_reduce_fx="cat")

    def update(self, start: int, *columns: Tensor) -> None:
        positions = torch.arange(start, start + len(columns[0]), device=self.device)
        for name, column in zip(self.names, (positions, *columns), strict=True):
            getattr(self, name).append(column)

    def compute(self) -> list[np.ndarray]:
        """Arrays, since torchmetrics would squeeze the tensors of a set with one image."""
        positions, *columns = (dim_zero_cat(getattr(self, name)) for name in self.names)
        order = positions.argsort()
        return [column[order].cpu().numpy() for column in columns]

    def take(self) -> list[Tensor]:
        columns = [torch.from_numpy(column) for column in self.compute()]
        self.reset()
        return columns
