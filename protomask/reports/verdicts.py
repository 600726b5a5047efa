"""A guard's verdicts, one line an image: as a table, CSV or JSON."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from protomask.files import csv_text
from protomask.log import masked

#: The fields of a `Prediction` as tables name them. `files.py` knows a table by this header.
COLUMNS = ("path", "label", "class", "score", "p_value", "is_ood")


class Prediction(NamedTuple):
    """The verdict on one image."""

    path: str
    #: The predicted class, as a number and by name; -1 and None from a guard without classes.
    label: int
    name: str | None
    score: float
    p_value: float
    is_ood: bool


def json_row(row: Prediction) -> dict[str, Any]:
    fields = dict(zip(COLUMNS, row, strict=True))
    return fields if math.isfinite(row.score) else fields | {"score": None}


def json_lines(rows: Iterable[Prediction]) -> Iterator[str]:
    return map(json.dumps, map(json_row, rows))


def csv_lines(rows: Iterable[Prediction]) -> Iterator[str]:
    for number, row in enumerate(rows):
        yield csv_text([row] if number else [COLUMNS, row]).removesuffix("\n")


def table_lines(rows: Iterable[Prediction], classes: Sequence[str]) -> Iterator[str]:
    """The widths are fixed beforehand, since each line is printed as it comes."""
    width = min(max(map(len, [*classes, "class"])), 30)
    for number, row in enumerate(rows):
        if number == 0:
            yield f"verdict  {'class':<{width}}  {'score':>9}  p-value  image"
        path = "".join(char if char.isprintable() else "?" for char in row.path)
        verdict = "OOD" if row.is_ood else "ID"
        name = masked(row.name or "-")
        yield f"{verdict:<7}  {name:<{width}}  {row.score:>9.4g}  {row.p_value:>7.4f}  {path}"
