"""The columns of results.csv that a table can show, and how a table shows each."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

from protomask.errors import InputError, option, unknown

#: The column that holds OpenOOD's FPR95, which takes OOD as the positive class.
OPENOOD_FPR95 = "fpr95_ood_positive"
OPENOOD_NOTE = "OpenOOD FPR95 is the share of ID images rejected when 95 % of OOD images are."
#: A column of this name, followed by a shifted set's, holds the share of that set that is rejected.
REJECTED = "rejected_"


class Metric(NamedTuple):
    title: str
    #: Which values are better. It is None for a figure that does not rank detectors.
    better: Literal["lower", "higher"] | None
    #: Whether it has a value for each OOD set. If not, a table shows it once for each detector.
    is_per_set: bool = True
    is_percent: bool = True


METRICS = {
    "fpr95": Metric("FPR95", "lower"),
    "auroc": Metric("AUROC", "higher"),
    OPENOOD_FPR95: Metric("OpenOOD FPR95", "lower"),
    "aupr_in": Metric("AUPR-In", "higher"),
    "aupr_out": Metric("AUPR-Out", "higher"),
    "id_accuracy": Metric("ID accuracy", None, is_per_set=False),
    "aurc": Metric("AURC", "lower", is_per_set=False),
    "fpr95_full_spectrum": Metric("full-spectrum FPR95", "lower"),
    "auroc_full_spectrum": Metric("full-spectrum AUROC", "higher"),
    f"{OPENOOD_FPR95}_full_spectrum": Metric("full-spectrum OpenOOD FPR95", "lower"),
    "seconds": Metric("seconds", "lower", is_per_set=False, is_percent=False),
    "images": Metric("images", None, is_percent=False),
}
#: The ends of the 95 % intervals.
INTERVAL_ENDS = {
    f"{name}_{end}": Metric(f"{METRICS[name].title} {end}", None)
    for name in ("fpr95", "auroc", OPENOOD_FPR95)
    for end in ("low", "high")
}
METRICS |= INTERVAL_ENDS


def metric_named(name: str) -> Metric:
    """Return the description of a column, and refuse a name that can be no column."""
    if name.startswith(REJECTED):
        return Metric(f"{name.removeprefix(REJECTED)} rejected", "lower", is_per_set=False)
    if name not in METRICS:
        raise unknown("metric", name, METRICS)
    return METRICS[name]


def check_metrics(names: Sequence[str], shifted_sets: Collection[str]) -> None:
    """Refuse metrics that a run with these shifted sets cannot give."""
    rejections = [f"{REJECTED}{name}" for name in shifted_sets]
    for name in names:
        metric_named(name)
        needs_shifted_sets = name.endswith("_full_spectrum") or name.startswith(REJECTED)
        if needs_shifted_sets and not shifted_sets:
            raise InputError(
                f"The metric {name} needs shifted sets. Give them with {option('shifted')}."
            )
        if name.startswith(REJECTED) and name not in rejections:
            raise unknown("metric", name, rejections)


def as_openood_counts(name: str) -> str:
    """Return the column that stands for this one under OpenOOD's protocol."""
    if name.startswith("fpr95") and not name.startswith(OPENOOD_FPR95):
        return name.replace("fpr95", OPENOOD_FPR95)
    return name
