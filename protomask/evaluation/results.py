"""An evaluation's scores, and the figures that follow from them."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from protomask.evaluation.bootstrap import interval, replicates
from protomask.evaluation.metrics import ood_metrics
from protomask.files import csv_cells, safe_label, safe_name, write

FORMAT_VERSION = 1
AVERAGES = ("average", "average_near")
Row = dict[str, Any]


@dataclass(frozen=True)
class Results:
    #: `scores[detector][set]`, where the ID set is `id`.
    scores: Mapping[str, Mapping[str, np.ndarray]]
    #: The OOD sets under each of `AVERAGES`.
    groups: Mapping[str, Sequence[str]]
    accuracy: float | None = None
    titles: Mapping[str, str] = field(default_factory=dict)
    #: By set or average, how it falls short of the published one.
    notes: Mapping[str, str] = field(default_factory=dict)
    bootstrap: int = 0
    seed: int = 0

    @property
    def sets(self) -> list[str]:
        return [name for names in self.groups.values() for name in names]

    def title(self, name: str) -> str:
        return self.titles.get(name, name)

    @cached_property
    def rows(self) -> list[Row]:
        """What results.csv holds, in percent."""
        rows = []
        for detector, by_set in self.scores.items():
            for average, names in self.groups.items():
                found = {name: asdict(ood_metrics(by_set["id"], by_set[name])) for name in names}
                keys = found[names[0]]
                found[average] = {key: np.mean([found[n][key] for n in names]) for key in keys}
                for name, metrics in found.items():
                    percents = {key: 100 * float(value) for key, value in metrics.items()}
                    rows.append(
                        {"detector": detector, "ood_set": name, "fpr95": percents.pop("fpr95")}
                        | percents
                        | {"id_accuracy": self.accuracy and 100 * self.accuracy}
                        | _bounds(self._replicates.get((detector, name)))
                        | {"images": sum(len(by_set[n]) for n in self.groups.get(name, [name]))}
                        | {"note": self.notes.get(name, "")}
                    )
        return rows

    def differences(self, reference: str) -> list[Row]:
        """Each other detector minus `reference`, with intervals from shared resamples."""
        base = {row["ood_set"]: row for row in self.rows if row["detector"] == reference}
        differences = []
        for row in self.rows:
            if (detector := row["detector"]) != reference:
                name, drawn = row["ood_set"], self._replicates
                differences.append(
                    {"detector": detector, "reference": reference, "ood_set": name}
                    | {key: row[key] - base[name][key] for key in ("fpr95", "auroc")}
                    | _bounds(drawn[detector, name] - drawn[reference, name] if drawn else None)
                )
        return differences

    def save(self, folder: Path) -> None:
        for detector, by_set in self.scores.items():
            for name, values in by_set.items():
                np.save(buffer := io.BytesIO(), values)
                path = folder / "scores" / safe_label(detector) / f"{safe_name(name)}.npy"
                write(path, buffer.getvalue())
        write(folder / "results.csv", to_csv(self.rows))

    @cached_property
    def _replicates(self) -> dict[tuple[str, str], np.ndarray]:
        drawn = replicates(self.scores, self.bootstrap, self.seed)
        for detector in self.scores if drawn else ():
            for average, names in self.groups.items():
                drawn[detector, average] = np.mean([drawn[detector, n] for n in names], axis=0)
        return drawn


def over_checkpoints(runs: Sequence[Results]) -> list[Row]:
    """The mean of each figure that all runs have, and its sample standard deviation."""
    tables = [{(row["detector"], row["ood_set"]): row for row in run.rows} for run in runs]
    rows = []
    for key in (key for key in tables[0] if all(key in table for table in tables)):
        values = {name: [table[key][name] for table in tables] for name in ("fpr95", "auroc")}
        rows.append(
            {"detector": key[0], "ood_set": key[1]}
            | {name: float(np.mean(column)) for name, column in values.items()}
            | {f"{name}_std": float(np.std(column, ddof=1)) for name, column in values.items()}
            | {"checkpoints": len(runs), "note": tables[0][key]["note"]}
        )
    return rows


def to_csv(rows: Sequence[Row]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows(csv_cells(row.values(), "{:.4f}") for row in rows)
    return buffer.getvalue()


def _bounds(drawn: np.ndarray | None) -> Row:
    names = ("fpr95_low", "fpr95_high", "auroc_low", "auroc_high")
    if drawn is None:
        return dict.fromkeys(names)
    return dict(zip(names, (100 * interval(drawn)).ravel().tolist(), strict=True))
