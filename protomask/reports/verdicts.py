"""A guard's verdicts, one line an image: as a table, CSV or JSON."""

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

from protomask.files import csv_cells

_COLUMNS = ("path", "label", "class", "score", "p_value", "is_ood")


@dataclass
class VerdictLines:
    form: str
    classes: Sequence[str] | None
    count: int = 0

    def of(self, path: str, label: int, score: float, p_value: float, is_ood: bool) -> str:
        """The first comes with the header."""
        first, self.count = self.count == 0, self.count + 1
        name = self.classes[label] if self.classes else str(label)
        if self.form == "json":
            values = (path, label, name, score if math.isfinite(score) else None, p_value, is_ood)
            return json.dumps(dict(zip(_COLUMNS, values, strict=True)))
        if self.form == "csv":
            buffer, cells = io.StringIO(), csv_cells([path, label, name, score, p_value, is_ood])
            csv.writer(buffer, lineterminator="\n").writerows([_COLUMNS] * first + [cells])
            return buffer.getvalue()[:-1]
        width = min(max(map(len, [*(self.classes or ()), "class"])), 30)
        header = f"verdict  {'class':<{width}}  {'score':>9}  p-value  image\n" * first
        shown = "".join(char if char.isprintable() else "?" for char in path)
        verdict = "OOD" if is_ood else "ID"
        return f"{header}{verdict:<7}  {name:<{width}}  {score:>9.4g}  {p_value:>7.4f}  {shown}"
