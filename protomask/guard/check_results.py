"""What a test of a guard has found: shares with intervals, and any differences from another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from protomask.errors import unknown
from protomask.guard.estimates import Estimate
from protomask.guard.trade_off import TradeOff
from protomask.reports.text import interval_text, text_table, wrapped


@dataclass(frozen=True, repr=False)
class Check:
    """What `Guard.check` gives. It prints as a table.

    `check[measure, name]` has `value`, `low` and `high` as fractions, and `images`. The measures
    are `accepted` and `accuracy` of the set `id`, `accepted_by_class` of a class, and `caught` and
    `auroc` of an OOD set.

    Attributes:
        figures: All of those, by measure and name.
        differences: With `against`, this guard's figures less that one's, on the same images.
        verdict: With `against`: `better`, `worse` or `not shown to differ`.
        failures: A sentence for each floor that is missed.
        trade_off: What a few other thresholds would do on the same images. Each of its `choices`
            has a `threshold`, the share `accepted`, and the share `caught` of each OOD set.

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
    #: Sentences on the verdict, and on the images that were left out.
    notes: Sequence[str]
    trade_off: TradeOff

    @property
    def passed(self) -> bool:
        """Whether it meets every floor."""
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
