"""An evaluation's scores, and the metrics and tables that are computed from them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from protomask.data.sets import OVERALL, shifted_among
from protomask.detectors.specs import default_title
from protomask.errors import unknown
from protomask.evaluation.bootstrap import least_margin, replicates
from protomask.evaluation.metrics import OODMetrics, most_of, ood_metrics, risks, roc_curve
from protomask.files import PathName, atomic, csv_text, safe_label, safe_name, write
from protomask.outputs.folders import replacing
from protomask.reports.metrics import OPENOOD_FPR95, REJECTED, as_openood_counts, metric_named
from protomask.reports.tables import Row, Table
from protomask.reports.text import text_table

FORMAT_VERSION = 2


class _ByDetector(dict[str, Any]):
    """A dict keyed by detector label, such as `himplos:p=30`, that also accepts other names.

    A lookup may also use a detector's display title, or its name without settings (`himplos`).
    """

    def __init__(self, by_label: Mapping[str, Any], titles: Mapping[str, str]) -> None:
        super().__init__(by_label)
        self._titles = titles

    def __missing__(self, name: str) -> Any:
        label = self.label_of(name)
        if label not in self:
            raise KeyError(name)
        return self[label]

    def label_of(self, name: str) -> str:
        """Look up a detector's full label, such as `himplos:p=30`, from any of its names.

        `name` may be the label itself, the detector's display title, or its name without settings
        (`himplos`). If no detector matches, or several do, `name` is returned unchanged.
        """
        if name in self:
            return name
        titled = [label for label in self if self._titles.get(label) == name]
        named = [label for label in self if label.partition(":")[0] == name]
        # A detector to which the user gave a title is found by that title, not by its bare name.
        if len(named) > 1:
            named = [label for label in named if self._has_default_title(label)]
        labels = titled or named
        return labels[0] if len(labels) == 1 else name

    def _has_default_title(self, label: str) -> bool:
        return self._titles.get(label) in (None, default_title(label))


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """The scores and metrics that `evaluate` returns. Printing this object shows the results table.

    `results[detector, dataset]` returns the `OODMetrics` of a detector on an OOD dataset. Three
    special dataset names give mean metrics:

    - `average` is the mean over the far-OOD datasets.
    - `average_near` is the mean over the near-OOD datasets.
    - `average_all` is the mean over both kinds, and exists only if the run has both.

    A detector is named by its label, such as `himplos:p=30`, or by its title. Its name without
    settings works too, if only one detector has that name.

    Attributes:
        scores: The score of each image, as NumPy arrays in dataset order. They are indexed as
            `scores[detector][dataset]`, and the in-distribution (ID) dataset is called `id`.
        groups: The names of the OOD datasets that make up `average` and `average_near`.
        accuracy: The model's accuracy on the ID dataset as a fraction, or None without labels.
        predictions: The class that the model predicts for each image, by dataset.
        labels: The true classes of the ID images, or None if they are unlabelled.
        seconds: The time that each detector took to fit and to score, without the model's forward
            pass.
        notes: Remarks on how a dataset or an average differs from the one in the published
            benchmark, keyed by its name.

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
    predictions: Mapping[str, np.ndarray] = field(default_factory=dict)
    labels: np.ndarray | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)
    reference: str | None = None
    #: The checkpoint's recorded training recipe, which is the same for all seeds of one model. It
    #: is empty if none is known.
    model: str = ""
    #: The number of the model's classes, if it came from a checkpoint.
    class_count: int | None = None
    #: The metrics that the user chose for the table, if any.
    metrics: Sequence[str] = ()
    #: Whether the table and the conclusion use OpenOOD's FPR95. The columns of `rows` never change
    #: their meaning.
    follows_openood: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "scores", _ByDetector(self.scores, self.titles))

    @property
    def sets(self) -> list[str]:
        """The names of the OOD datasets."""
        return [name for names in self.groups.values() for name in names]

    @property
    def shifted(self) -> list[str]:
        """The names of the datasets that hold in-distribution images under covariate shift."""
        by_set = next(iter(self.scores.values()))
        return shifted_among(by_set, self.groups)

    @property
    def averages(self) -> dict[str, Sequence[str]]:
        """The OOD datasets that each reported mean metric is taken over, keyed by the mean's name.

        "average" lists the far-OOD datasets, and "average_near" the near-OOD datasets. If the run
        has both kinds, "average_all" lists all of them.
        """
        return {**self.groups, OVERALL: self.sets} if len(self.groups) > 1 else {**self.groups}

    def title(self, name: str) -> str:
        return self.titles.get(name, name)

    def __getitem__(self, key: tuple[str, str]) -> OODMetrics:
        if isinstance(key, tuple) and len(key) == 2:
            key = self._label_of(key[0]), key[1]
        if key not in self._metrics:
            raise unknown("detector and set", key, map(str, self._metrics))
        return self._metrics[key]

    def _label_of(self, detector: str) -> str:
        assert isinstance(self.scores, _ByDetector)
        return self.scores.label_of(detector)

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self.table.html()

    @property
    def fpr_metric(self) -> str:
        """The name of the FPR95 metric by which the detectors are ranked.

        If the run follows OpenOOD's protocol, this is OpenOOD's variant, which takes OOD as the
        positive class. Otherwise it is `fpr95`.
        """
        return OPENOOD_FPR95 if self.follows_openood else "fpr95"

    @property
    def table_metrics(self) -> list[str]:
        """The names of the metrics that the results table shows."""
        if not self.follows_openood:
            return list(dict.fromkeys(self.metrics or ("fpr95", "auroc")))
        names = self.metrics or ("fpr95", "auroc", "id_accuracy")
        return list(dict.fromkeys(map(as_openood_counts, names)))

    @property
    def tested_metrics(self) -> list[str]:
        """The names of the metrics that get confidence intervals and significance tests."""
        return ["fpr95", "auroc", OPENOOD_FPR95] if self._has_openood_fpr else ["fpr95", "auroc"]

    @property
    def _has_openood_fpr(self) -> bool:
        return self.follows_openood or any(OPENOOD_FPR95 in name for name in self.metrics)

    @property
    def table(self) -> Table:
        gaps = self.differences(self.reference) if self.reference and self.bootstrap else []
        marked = {
            (row["detector"], row["ood_set"], key)
            for row, key in product(gaps, self.tested_metrics)
            if row[f"{key}_low"] > 0 or row[f"{key}_high"] < 0
        }
        test = "paired bootstrap over the images"
        rows = self.shown(self.rows)
        return Table.of(rows, self.title, [self.reference], marked, test, self.table_metrics)

    def shown(self, rows: Sequence[Row]) -> list[Row]:
        """Select and order the rows of metrics for the printed results table.

        Each row belongs to one detector and one OOD dataset, or to a mean over datasets. The
        far-OOD and the near-OOD datasets form two blocks. A block with several datasets ends with
        the rows of their mean.
        """
        groups = list(self.groups.items())
        if self.follows_openood:  # OpenOOD's tables put near OOD first.
            groups.reverse()
        names: list[str] = []
        for average, sets in groups:
            # The mean over a single dataset would only repeat that dataset's row.
            names += [*sets, average] if len(sets) > 1 else sets
        return [row for name in names for row in rows if row["ood_set"] == name]

    @property
    def summary(self) -> list[list[str]]:
        """A table of further metrics, as a header row and one row of strings per detector.

        A metric gets a column only if this run has measured it. The possible columns are:

        - the area under the risk-coverage curve (AURC)
        - full-spectrum FPR95 and AUROC, which count covariate-shifted images as in-distribution
        - the fraction rejected of each covariate-shifted dataset
        - the run time
        """
        any_average = next(iter(self.groups))
        columns = [("AURC", "aurc", any_average)]
        for average in self.groups:
            kind = "near " if average == "average_near" else "far "
            prefix = kind if len(self.groups) > 1 or average == "average_near" else ""
            for name in (f"{self.fpr_metric}_full_spectrum", "auroc_full_spectrum"):
                columns.append((prefix + metric_named(name).title, name, average))
        for name in (*(f"{REJECTED}{shifted}" for shifted in self.shifted), "seconds"):
            columns.append((metric_named(name).title, name, any_average))

        rows = {(row["detector"], row["ood_set"]): row for row in self.rows}
        lines = [["", *map(self.title, self.scores)]]
        for heading, name, average in columns:
            values: Any = [rows[detector, average].get(name) for detector in self.scores]
            if None not in values:
                lines.append([heading, *(f"{value:.2f}" for value in values)])
        return [list(line) for line in zip(*lines, strict=True)]

    def text(self, styled: bool = False) -> str:
        """Format the results table and the classifier's accuracy as text.

        If `styled` is true and the output is a terminal, the best values are highlighted and the
        table is fitted to the terminal's width.
        """
        text = self.table.text(styled=styled)
        if self.shifted:
            header, *lines = self.summary
            text += f"\n\n{text_table(header, lines)}"
        if self.accuracy is not None:
            text += f"\nID accuracy: {100 * self.accuracy:.2f} %"
        return text

    def threshold(self, detector: str) -> float:
        """Return the highest threshold at which the detector accepts 95 % of the ID test images."""
        known = self.scores[detector]["id"]
        return float(np.sort(known)[-most_of(len(known))])

    def roc(self, detector: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a detector's ROC curve on the OOD dataset `name`, as two arrays.

        The first holds the fraction of OOD images accepted at each threshold, and the second the
        fraction of in-distribution images accepted. The highest threshold comes first.
        """
        return roc_curve(self.scores[detector]["id"], self.scores[detector][name])

    def risks(self, detector: str) -> np.ndarray:
        """Return the classification error rate among the k highest-scoring ID images, for every k.

        This is the detector's risk-coverage curve. The in-distribution (ID) images must have
        labels.
        """
        return risks(self.scores[detector]["id"], self.predictions["id"] != self.labels)

    @cached_property
    def rows(self) -> list[Row]:
        """The rows of results.csv, one per detector and OOD dataset, with metrics in percent."""
        accuracy = None if self.accuracy is None else 100 * self.accuracy
        rows = []
        for (detector, name), metrics in self._metrics.items():
            percents = {key: 100 * value for key, value in asdict(metrics).items()}
            figures = {key: getattr(metrics, key) for key in self.tested_metrics}
            bounds = self._bounds(self._replicates.get((detector, name)), figures, name, lowest=0)
            sizes = [len(self.scores[detector][n]) for n in self.averages.get(name, [name])]
            row = {
                "detector": detector,
                "ood_set": name,
                "fpr95": percents.pop("fpr95"),
                **percents,
                "id_accuracy": accuracy,
                **{key: value for key, value in bounds.items() if OPENOOD_FPR95 not in key},
                "images": sum(sizes),
                "note": self.notes.get(name, ""),
                **self._further_figures(detector, name),
            }
            rows.append(row | bounds)  # The columns that only some runs have come last.
        return rows

    def differences(self, reference: str) -> list[Row]:
        """Compare every other detector with the `reference` detector, on each OOD dataset.

        Return one dict per detector and dataset. It holds the detector's metrics minus those of the
        reference, in percentage points, with paired bootstrap confidence intervals.
        """
        reference = self._label_of(reference)
        base = {row["ood_set"]: row for row in self.rows if row["detector"] == reference}
        drawn = self._replicates
        differences = []
        for row in self.rows:
            detector, name = row["detector"], row["ood_set"]
            if detector == reference:
                continue
            gaps = {key: row[key] - base[name][key] for key in self.tested_metrics}
            paired = drawn[detector, name] - drawn[reference, name] if drawn else None
            fractions = {key: gap / 100 for key, gap in gaps.items()}
            figures = gaps | self._bounds(paired, fractions, name, lowest=-1)
            usual = {key: value for key, value in figures.items() if OPENOOD_FPR95 not in key}
            names = {"detector": detector, "reference": reference, "ood_set": name}
            differences.append(names | usual | figures)
        return differences

    def save(self, folder: PathName) -> None:
        """Write the scores, and the results table as CSV, Markdown and LaTeX, to `folder`.

        Existing results in that folder are moved aside, not overwritten.
        """
        with replacing(Path(folder).expanduser(), ["labels"]) as staging:
            arrays = {f"scores/{safe_label(label)}": each for label, each in self.scores.items()}
            arrays["predictions"] = self.predictions
            arrays["labels"] = {} if self.labels is None else {"id": self.labels}
            for place, by_set in arrays.items():
                for name, values in by_set.items():
                    with atomic(staging / place / f"{safe_name(name)}.npy") as file:
                        np.save(file, values)
            write(staging / "results.csv", to_csv(self.rows))
            self.table.save(staging)

    def _further_figures(self, detector: str, name: str) -> Row:
        """Compute the extra results.csv values for one detector on the OOD dataset `name`.

        The values are:

        - the area under the risk-coverage curve (AURC)
        - the full-spectrum metrics, which count covariate-shifted images as in-distribution
        - the detector's run time
        - the percentage of each covariate-shifted dataset that is rejected as OOD
        """
        full = self._full_spectrum.get((detector, name))
        figures = {
            "aurc": None if self.labels is None else 100 * float(self.risks(detector).mean()),
            "fpr95_full_spectrum": None if full is None else 100 * full.fpr95,
            "auroc_full_spectrum": None if full is None else 100 * full.auroc,
            "seconds": self.seconds.get(detector),
        }
        for shifted in self.shifted:
            is_rejected = self.scores[detector][shifted] < self.threshold(detector)
            figures[f"{REJECTED}{shifted}"] = 100 * float(np.mean(is_rejected))
        if full and self._has_openood_fpr:
            figures[f"{OPENOOD_FPR95}_full_spectrum"] = 100 * full.fpr95_ood_positive
        return figures

    @cached_property
    def _metrics(self) -> dict[tuple[str, str], OODMetrics]:
        return self._against(["id"])

    @cached_property
    def _full_spectrum(self) -> dict[tuple[str, str], OODMetrics]:
        return self._against(["id", *self.shifted]) if self.shifted else {}

    def _against(self, accepted: list[str]) -> dict[tuple[str, str], OODMetrics]:
        """Compute the metrics of every detector on every OOD dataset, and their averages.

        `accepted` names the datasets that count as in-distribution. They are merged into a single
        in-distribution set for the computation.
        """
        found = {}
        for detector, by_set in self.scores.items():
            known = np.concatenate([by_set[name] for name in accepted])
            for average, names in self.averages.items():
                # The overall average only reuses datasets that were measured for the other
                # averages.
                if average in self.groups:
                    for name in names:
                        found[detector, name] = ood_metrics(known, by_set[name])
                columns = np.array([astuple(found[detector, name]) for name in names])
                found[detector, average] = OODMetrics(*columns.mean(axis=0).tolist())
        return found

    @cached_property
    def _replicates(self) -> dict[tuple[str, str], np.ndarray]:
        drawn = replicates(self.scores, self.bootstrap, self.seed, self.tested_metrics)
        if drawn:
            for detector, (average, names) in product(self.scores, self.averages.items()):
                drawn[detector, average] = np.mean([drawn[detector, n] for n in names], axis=0)
        return drawn

    def _bounds(
        self, drawn: np.ndarray | None, by_metric: Mapping[str, float], name: str, lowest: int
    ) -> Row:
        """Return a 95 % bootstrap confidence interval for each metric, in percent.

        The result is a dict such as `{"auroc_low": 91.2, "auroc_high": 93.0}`.

        Args:
            drawn: The metrics of each bootstrap resample, with shape (resamples, metrics). Pass
                None if no bootstrap was run, which makes every bound None.
            by_metric: The value of each metric on the full data, as a fraction.
            name: The OOD dataset that the metrics were measured on, or a mean such as "average".
            lowest: The smallest possible value, as a fraction. It is 0 for ordinary metrics, and -1
                if the values are differences between two detectors.
        """
        keys = [f"{metric}_{end}" for metric in by_metric for end in ("low", "high")]
        if drawn is None:
            return dict.fromkeys(keys)
        by_set = next(iter(self.scores.values()))
        novel = sum(len(by_set[each]) for each in self.averages.get(name, [name]))
        known = len(by_set["id"])
        images_counted = {"fpr95": novel, "auroc": min(novel, known), OPENOOD_FPR95: known}
        # Each interval has a minimum width, which depends on the number of images.
        margins = np.array([least_margin(images_counted[metric]) for metric in by_metric])
        figures = np.array(list(by_metric.values()))
        low, high = np.percentile(drawn, [2.5, 97.5], axis=0)
        if lowest < 0:
            # A paired difference needs the minimum margin only if its replicates do not vary.
            margins = np.where(low == high, margins, 0)
        low = np.minimum(low, figures - margins)
        high = np.maximum(high, figures + margins)
        bounds = np.stack([low, high], axis=1)
        return dict(zip(keys, (100 * bounds.clip(lowest, 1)).ravel().tolist(), strict=True))


def to_csv(rows: Sequence[Row]) -> str:
    keys = dict.fromkeys(key for row in rows for key in row)
    return csv_text([keys, *(map(row.get, keys) for row in rows)], "{:.4f}")
