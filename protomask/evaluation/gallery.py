"""Thumbnails of the images that a report may show, kept while a stream goes by only once."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from protomask.data.batching import Batch
from protomask.data.preprocessing.batches import as_pixels
from protomask.data.preprocessing.transform import Transform
from protomask.models.hardware import moved
from protomask.reports.page import THUMBNAILS


class Gallery:
    """For each detector, holds the ID images that it scores lowest, and each OOD set's highest."""

    def __init__(self, transform: Transform | None) -> None:
        self.transform = transform
        self._kept: dict[tuple[str, str], list[Tensor]] = {}

    def watch(self, name: str, batch: Batch, scores: Mapping[str, Tensor]) -> None:
        if batch.fleeting is None or batch.fleeting.ndim != 4 or not scores:
            return
        images = moved(batch.fleeting, next(iter(scores.values())).device)
        for detector, column in scores.items():
            badness = column if name == "id" else -column
            worst = badness.argsort(stable=True)[:THUMBNAILS]
            columns = [
                badness[worst],
                worst + batch.start,
                self._small(images[worst]),
            ]
            if (detector, name) in self._kept:
                columns = [
                    torch.cat(pair)
                    for pair in zip(self._kept[detector, name], columns, strict=True)
                ]
            worst = columns[0].argsort(stable=True)[:THUMBNAILS]
            self._kept[detector, name] = [column[worst] for column in columns]

    def picture(self, detector: str, name: str, index: int) -> Image.Image:
        if (detector, name) not in self._kept:
            return Image.new("RGB", (1, 1), "grey")
        _, positions, images = self._kept[detector, name]
        return Image.fromarray(images[positions.tolist().index(index)].cpu().numpy())

    def _small(self, images: Tensor) -> Tensor:
        pixels = F.interpolate(as_pixels(images, self.transform).float(), (80, 80), mode="area")
        return pixels.round().byte().permute(0, 2, 3, 1)
