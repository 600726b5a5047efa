"""One page of a guard's verdicts, whose size does not grow with the number of pictures."""

import heapq
import io
import math
import zlib
from array import array
from base64 import b64encode
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from protomask.files import write
from protomask.reports.plots import verdict_histogram
from protomask.reports.templates import render

#: The page shows the most suspect pictures, a sample of the others, and so many unreadable files.
MOST_SUSPECT, SAMPLED, UNREADABLE = 1000, 500, 1000
_SIDE = 112


class Card(NamedTuple):
    """The more suspect sorts first."""

    p_value: float
    score: float
    path: str
    label: str
    is_ood: bool
    thumbnail: str


class VerdictPage:
    def __init__(self) -> None:
        self._scores, self._rejected = array("d"), 0
        self._suspects: list[tuple[tuple[float, ...], Card]] = []
        self._sample: list[tuple[tuple[float, ...], Card]] = []
        self._unreadable: list[str] = []
        self._unreadable_count = 0

    def add(
        self, path: str, label: str, score: float, p_value: float, is_ood: bool, pixels: np.ndarray
    ) -> None:
        """`pixels` are uint8 C x H x W, as the model saw them."""
        score, number = -math.inf if math.isnan(score) else score, len(self._scores)
        self._scores.append(score)
        self._rejected += is_ood
        draw = zlib.crc32(ascii(path).encode())
        places = [
            (self._suspects, MOST_SUSPECT, (-p_value, -score, -number)),
            (self._sample, SAMPLED, (draw, number)),
        ]
        places = [
            place for place in places if len(place[0]) < place[1] or place[2] > place[0][0][0]
        ]
        if places:
            card = Card(p_value, score, path, label, is_ood, _thumbnail(pixels))
            for heap, room, key in places:
                (heapq.heappush if len(heap) < room else heapq.heappushpop)(heap, (key, card))

    def add_unreadable(self, message: str) -> None:
        self._unreadable_count += 1
        if len(self._unreadable) < UNREADABLE:
            self._unreadable.append(message)

    def save(self, path: Path, title: str, threshold: float, per_class: bool) -> None:
        suspects = sorted(card for _, card in self._suspects)
        scores = np.array(self._scores)
        page = render(
            "verdicts.html",
            title=title,
            count=len(scores),
            rejected=self._rejected,
            per_class=per_class,
            histogram=verdict_histogram(scores, threshold) if len(scores) else None,
            suspects=suspects,
            others=sorted({card for _, card in self._sample} - set(suspects)),
            unreadable=self._unreadable,
            unreadable_count=self._unreadable_count,
        )
        write(path, page)


def _thumbnail(pixels: np.ndarray) -> str:
    picture = Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
    picture.thumbnail((_SIDE, _SIDE))
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=80)
    return "data:image/jpeg;base64," + b64encode(buffer.getvalue()).decode()
