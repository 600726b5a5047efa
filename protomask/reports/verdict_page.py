"""One page of a guard's verdicts, whose size does not grow with the number of images."""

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

#: The page shows the most suspect images, a sample of the others, and so many unreadable files.
MOST_SUSPECT, SAMPLED, UNREADABLE = 1000, 500, 1000


class VerdictPage:
    def __init__(self) -> None:
        self.scores, self.unreadable = array("d"), list[str]()
        #: Heaps of a key, a number, a row and its previews. The smallest key goes first.
        self.suspects, self.sample = list[Any](), list[Any]()

    def add(self, row: Row, previews: Callable[[], Any]) -> None:
        """`previews` gives the image's and its neighbours', and is called if they may be shown."""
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
        """Write the page. `per_class` says whether classes also have thresholds of their own."""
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
