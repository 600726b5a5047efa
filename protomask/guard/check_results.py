"""The result of `Guard.check`: metrics with confidence intervals, and any comparison of guards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from protomask.errors import unknown
from protomask.guard.estimates import Estimate
from protomask.guard.trade_off import TradeOff
from protomask.reports.text import interval_text, text_table, wrapped


@dataclass(frozen=True, repr=False)
class Check:
    """The result of testing a guard with `Guard.check`. It prints as a table.

    Look up a metric as `check[measure, name]`. The entry has the fraction `value`, the bounds `low`
    and `high` of its 95 % confidence interval, and the number of `images`. The keys are:

    - `"accepted", "id"`: the fraction of in-distribution images that the guard accepts.
    - `"accepted_by_class", CLASS`: the same fraction within one class.
    - `"accuracy", "id"`: the classification accuracy on the in-distribution images.
    - `"caught", DATASET`: the fraction of an OOD dataset that the guard rejects.
    - `"auroc", DATASET`: the AUROC on an OOD dataset.

    Attributes:
        figures: All metrics, keyed by measure and name.
        differences: This guard's metrics minus those of the guard given as `against`, on the same
            images. It is empty without `against`.
        verdict: How this guard compares with `against`: `better`, `worse` or `not shown to differ`.
            It is None without `against`.
        failures: A sentence for each required minimum, such as `min_caught`, that was missed.
        trade_off: What a few other thresholds would do on the same images. Each of its `choices`
            has a `threshold`, the fraction of in-distribution images `accepted`, and the fraction
            `caught` of each OOD dataset.

    Examples:
        >>> guard = protomask.load("shipped.guard")
        >>> check = guard.check("pets/test", ["other"], against="shipped.guard", min_caught=0.9)
        >>> check.verdict, check.passed
        ('not shown to differ', True)
    """

    figures: Mapping[tuple[str, str], Estimate]
    differences: Mapping[tuple[str, str], Estimate]
    verdict: str | None
    failures: Sequence[str]
    #: Sentences that explain the verdict, and say which images were left out.
    notes: Sequence[str]
    trade_off: TradeOff

    @property
    def passed(self) -> bool:
        """Whether the guard reached every minimum given to `Guard.check`, such as `min_caught`."""
        return not self.failures

    def __getitem__(self, key: tuple[str, str]) -> Estimate:
        if key not in self.figures:
            raise unknown("figure", key, map(str, self.figures))
        return self.figures[key]

    def __repr__(self) -> str:
        header, *rows = self.cells()
        parts = [
            text_table(header, rows),
            f"Other thresholds, on the same images:\n{self.trade_off}",
            wrapped([*self.notes, *self.failures]),
        ]
        return "\n\n".join(parts).rstrip()

    def cells(self) -> list[list[str]]:
        change_title = "change, in points" if self.verdict else ""
        rows = [["", "images", "share (95 % interval)", change_title]]
        for key, figure in self.figures.items():
            change = ""
            if gap := self.differences.get(key):
                change = f"{100 * gap.value:+.1f} ({interval_text(100 * gap.low, 100 * gap.high)})"
            rows.append([title_of(*key), f"{figure.images:,}", str(figure), change])
        return rows


def title_of(measure: str, name: str) -> str:
    return {
        "accepted": "known images accepted",
        "accepted_by_class": f"  of {name}",
        "accuracy": "accuracy",
        "caught": f"{name} caught",
        "auroc": f"AUROC on {name}",
    }[measure]
