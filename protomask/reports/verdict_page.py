"""The HTML report of a guard's predictions. Its size is bounded however many images there are."""

import heapq
import math
import zlib
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from protomask.files import write
from protomask.reports.plots import verdict_histogram
from protomask.reports.templates import render
from protomask.reports.verdicts import Row, percent_text

#: The page shows at most this many of the most suspect images, of a sample of the other images, and
#: of the unreadable files.
MOST_SUSPECT, SAMPLED, UNREADABLE = 1000, 500, 1000


class VerdictPage:
    """Collects predictions one at a time, and writes an HTML report of the most suspect images."""

    def __init__(self) -> None:
        self.scores, self.unreadable = array("d"), list[str]()
        #: Min-heaps of (sort key, negated arrival number, prediction, thumbnails). When a heap is
        #: full, the entry with the smallest key is dropped.
        self.suspects, self.sample = list[Any](), list[Any]()

    def add(self, row: Row, previews: Callable[[], Any]) -> None:
        """Record one image's prediction, `row`, for the HTML report.

        `previews` is a function that returns thumbnails of the image and of its most similar
        training images. The report shows only some images, so `previews` is called only for the
        candidates.
        """
        self.scores.append(-math.inf if math.isnan(row.score) else row.score)
        suspicion = row.is_ood, -row.p_value, -self.scores[-1]
        chance = zlib.crc32(ascii(row.path).encode())
        for heap, room, key in (
            (self.suspects, MOST_SUSPECT, suspicion),
            (self.sample, SAMPLED, chance),
        ):
            if len(heap) < room or key > heap[0][0]:
                heapq.heappush(heap, (key, -len(self.scores), row, previews()))
            if len(heap) > room:
                heapq.heappop(heap)

    def save(
        self,
        path: Path,
        title: str,
        finding: str,
        calibration_scores: np.ndarray,
        threshold: float,
        per_class: bool,
        has_maps: bool,
    ) -> None:
        """Write the HTML report of the collected predictions to `path`.

        Args:
            path: The HTML file to write.
            title: The title of the page.
            finding: The summary sentence at the top of the page.
            calibration_scores: The calibration images' scores, to plot beside the new scores.
            threshold: The overall OOD threshold.
            per_class: Whether some classes have a threshold of their own.
            has_maps: Whether anomaly maps are drawn on the thumbnails.
        """
        shown = {number for _, number, *_ in self.suspects}
        others = [card for card in self.sample if card[1] not in shown]
        histogram = None
        if self.scores:
            histogram = verdict_histogram(np.array(self.scores), calibration_scores, threshold)
        page = render(
            "verdicts.html",
            title=title,
            has_maps=has_maps,
            percent_text=percent_text,
            finding=finding,
            count=len(self.scores),
            per_class=per_class,
            histogram=histogram,
            suspects=sorted(self.suspects, reverse=True),
            others=sorted(others, key=lambda card: (card[2].p_value, card[2].score)),
            unreadable=self.unreadable[:UNREADABLE],
            unreadable_count=len(self.unreadable),
        )
        write(path, page)
