"""An evaluation's scores, and the figures that follow from them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from protomask.data.sets import OVERALL
from protomask.errors import unknown
from protomask.evaluation.bootstrap import least_margin, replicates
from protomask.evaluation.metrics import OODMetrics, most_of, ood_metrics, roc_curve
from protomask.files import PathName, atomic, csv_text, replacing, safe_label, safe_name, write
from protomask.reports.tables import Row, Table

FORMAT_VERSION = 1


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """What `evaluate` gives. It prints as the table.

    `results[detector, set]` gives `OODMetrics`; the sets `average` and `average_near` too, and
    `average_all` where there are both.

    Attributes:
        scores: `scores[detector][set]` is a numpy array in the source's order. The ID set is `id`.
        groups: The OOD sets under `average` and `average_near`.
        accuracy: The model's, on the ID set, as a fraction.
        notes: By set or average, how it falls short of the published one.

    Examples:
        >>> results = protomask.evaluate("weights.ckpt", "pets/train", "pets/test", ["other"])
        >>> results.scores["msp"]["other"].shape
        (20,)
    """

    scores: Mapping[str, Mapping[str, np.ndarray]]
    groups: Mapping[str, Sequence[str]]
    accuracy: float | None = None
    titles: Mapping[str, str] = field(default_factory=dict)
    notes: Mapping[str, str] = field(default_factory=dict)
    bootstrap: int = 0
    seed: int = 0

    @property
    def sets(self) -> list[str]:
        """The names of the OOD sets."""
        return [name for names in self.groups.values() for name in names]

    @property
    def averages(self) -> dict[str, Sequence[str]]:
        """The `groups`, and last the one of all sets."""
        return {**self.groups, OVERALL: self.sets} if len(self.groups) > 1 else {**self.groups}

    def title(self, name: str) -> str:
        return self.titles.get(name, name)

    def __getitem__(self, key: tuple[str, str]) -> OODMetrics:
        if key not in self._metrics:
            raise unknown("detector and set", key, map(str, self._metrics))
        return self._metrics[key]

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self.table.html()

    @property
    def table(self) -> Table:
        return self.table_of(self.rows)

    def table_of(self, rows: Sequence[Row]) -> Table:
        # Without the averages that would only repeat one set.
        shown = [*self.sets, *(name for name, sets in self.groups.items() if len(sets) > 1)]
        return Table.of([row for row in rows if row["ood_set"] in shown], self.title)

    def text(self, styled: bool = False) -> str:
        """The table and the accuracy. `styled` fits it to the terminal, with the best in bold."""
        accuracy = "" if self.accuracy is None else f"\nID accuracy: {100 * self.accuracy:.2f} %"
        return self.table.text(styled=styled) + accuracy

    def threshold(self, detector: str) -> float:
        """The highest score that accepts 95 % of this run's ID images."""
        known = self.scores[detector]["id"]
        return float(np.sort(known)[-most_of(len(known))])

    def roc(self, detector: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The shares of the OOD set `name` and of ID that are accepted, as the threshold falls."""
        return roc_curve(self.scores[detector]["id"], self.scores[detector][name])

    @cached_property
    def rows(self) -> list[Row]:
        """What results.csv holds, in percent."""
        rows = []
        for (detector, name), metrics in self._metrics.items():
            percents = {key: 100 * value for key, value in asdict(metrics).items()}
            figures = np.array([metrics.fpr95, metrics.auroc])
            sizes = [len(self.scores[detector][n]) for n in self.averages.get(name, [name])]
            rows.append(
                {"detector": detector, "ood_set": name, "fpr95": percents.pop("fpr95")}
                | percents
                | {"id_accuracy": self.accuracy and 100 * self.accuracy}
                | self._bounds(self._replicates.get((detector, name)), figures, name, lowest=0)
                | {"images": sum(sizes), "note": self.notes.get(name, "")}
            )
        return rows

    def differences(self, reference: str) -> list[Row]:
        """Each other detector minus `reference`, with intervals from shared resamples."""
        base = {row["ood_set"]: row for row in self.rows if row["detector"] == reference}
        differences = []
        for row in self.rows:
            if (detector := row["detector"]) != reference:
                name, drawn = row["ood_set"], self._replicates
                gaps = {key: row[key] - base[name][key] for key in ("fpr95", "auroc")}
                paired = drawn[detector, name] - drawn[reference, name] if drawn else None
                bounds = self._bounds(paired, np.array(list(gaps.values())) / 100, name, lowest=-1)
                differences.append(
                    {"detector": detector, "reference": reference, "ood_set": name} | gaps | bounds
                )
        return differences

    def save(self, folder: PathName) -> None:
        """Write the scores, and the table as CSV, Markdown and LaTeX. Earlier ones move aside."""
        with replacing(Path(folder).expanduser()) as staging:
            for detector, by_set in self.scores.items():
                place = staging / "scores" / safe_label(detector)
                for name, values in by_set.items():
                    with atomic(place / f"{safe_name(name)}.npy") as file:
                        np.save(file, values)
            write(staging / "results.csv", to_csv(self.rows))
            self.table.save(staging)

    @cached_property
    def _metrics(self) -> dict[tuple[str, str], OODMetrics]:
        found = {}
        for detector, by_set in self.scores.items():
            for average, names in self.averages.items():
                for name in names if average in self.groups else ():
                    found[detector, name] = ood_metrics(by_set["id"], by_set[name])
                columns = np.array([astuple(found[detector, name]) for name in names])
                found[detector, average] = OODMetrics(*columns.mean(axis=0).tolist())
        return found

    @cached_property
    def _replicates(self) -> dict[tuple[str, str], np.ndarray]:
        drawn = replicates(self.scores, self.bootstrap, self.seed)
        if drawn:
            for detector, (average, names) in product(self.scores, self.averages.items()):
                drawn[detector, average] = np.mean([drawn[detector, n] for n in names], axis=0)
        return drawn

    def _bounds(self, drawn: np.ndarray | None, figures: np.ndarray, name: str, lowest: int) -> Row:
        """Of FPR95 and AUROC on the set `name`, in percent."""
        keys = ("fpr95_low", "fpr95_high", "auroc_low", "auroc_high")
        if drawn is None:
            return dict.fromkeys(keys)
        by_set = next(iter(self.scores.values()))
        novel = sum(len(by_set[each]) for each in self.averages.get(name, [name]))
        margins = np.array([least_margin(novel), least_margin(min(novel, len(by_set["id"])))])
        low, high = np.percentile(drawn, [2.5, 97.5], axis=0)
        if lowest < 0:  # a difference is known more closely than either figure, unless none shows
            margins = margins * (low == high)
        bounds = np.stack(
            [np.minimum(low, figures - margins), np.maximum(high, figures + margins)], axis=1
        )
        return dict(zip(keys, (100 * bounds.clip(lowest, 1)).ravel().tolist(), strict=True))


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
    return csv_text([rows[0], *(row.values() for row in rows)], "{:.4f}")
