"""A guard's prediction for one image, and its formatting as a line of a table, CSV or JSON."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from protomask.files import csv_text
from protomask.log import masked

#: The column names for the fields of a `Prediction`. `files.py` recognises a table of predictions
#: by this header.
COLUMNS = ("path", "label", "class", "score", "p_value", "is_ood")
#: The additional columns of a `DefectPrediction`.
DEFECT_COLUMNS = ("worst_x", "worst_y", "defect_share")


class Prediction(NamedTuple):
    """The result for one image: its predicted class, OOD score, p-value and OOD decision."""

    path: str
    #: The index and the name of the predicted class. A guard without classes gives -1 and None.
    label: int
    name: str | None
    score: float
    p_value: float
    is_ood: bool


class DefectPrediction(NamedTuple):
    """The result of defect detection for one image.

    It has the same fields as `Prediction`, plus the pixel position of the most anomalous spot and
    the fraction of the image that is anomalous.
    """

    path: str
    label: int
    name: str | None
    score: float
    p_value: float
    is_ood: bool
    #: The most anomalous point, in pixels from the left and from the top of the upright image.
    worst_x: int
    worst_y: int
    #: The fraction of the image's area that is anomalous. It is 0 only if the image is accepted.
    defect_share: float


Row = Prediction | DefectPrediction


def columns_of(row: Row) -> tuple[str, ...]:
    return COLUMNS + DEFECT_COLUMNS if isinstance(row, DefectPrediction) else COLUMNS


def json_row(row: Row) -> dict[str, Any]:
    fields = dict(zip(columns_of(row), row, strict=True))
    return fields if math.isfinite(row.score) else fields | {"score": None}


def json_lines(rows: Iterable[Row]) -> Iterator[str]:
    return map(json.dumps, map(json_row, rows))


def csv_lines(rows: Iterable[Row]) -> Iterator[str]:
    for number, row in enumerate(rows):
        yield csv_text([row] if number else [columns_of(row), row]).removesuffix("\n")


def table_lines(rows: Iterable[Row], classes: Sequence[str]) -> Iterator[str]:
    """Yield the lines of a text table of predictions, starting with the header.

    The column widths are fixed in advance, so each line can be printed as soon as it is ready. The
    image's path comes last, because it may have any length.
    """
    width = min(max(map(len, [*classes, "class"])), 30)
    for number, row in enumerate(rows):
        cells = {
            "verdict": f"{'OOD' if row.is_ood else 'ID':<7}",
            f"{'class':<{width}}": f"{masked(row.name or '-'):<{width}}",
            f"{'score':>9}": f"{row.score:>9.4g}",
            "p-value": f"{row.p_value:>7.4f}",
        }
        if isinstance(row, DefectPrediction):
            cells["worst x"] = f"{row.worst_x:>7}"
            cells["worst y"] = f"{row.worst_y:>7}"
            cells["defect share"] = f"{percent_text(row.defect_share):>12}"
        cells["image"] = "".join(char if char.isprintable() else "?" for char in row.path)
        if number == 0:
            yield "  ".join(cells.keys())
        yield "  ".join(cells.values())


def percent_text(share: float) -> str:
    """Format a fraction as a percentage, showing a tiny non-zero value as "< 0.01 %"."""
    return "< 0.01 %" if 0 < share < 1e-4 else f"{100 * share:.2f} %"
