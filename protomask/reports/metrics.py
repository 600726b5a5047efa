"""The columns of results.csv that a table can show, and how a table shows each."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

from protomask.errors import InputError, option, unknown

#: The column that holds OpenOOD's FPR95, which takes OOD as the positive class.
OPENOOD_FPR95 = "fpr95_ood_positive"
OPENOOD_NOTE = "OpenOOD FPR95 is the share of ID images rejected when 95 % of OOD images are."
#: The prefix of the columns that hold the percentage of a covariate-shifted dataset that is
#: rejected.
REJECTED = "rejected_"


class Metric(NamedTuple):
    title: str
    #: Whether lower or higher values are better. It is None if the metric does not rank detectors.
    better: Literal["lower", "higher"] | None
    #: Whether the metric has a value per OOD dataset. If not, a table shows it once per detector.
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
#: The columns that hold the lower and upper bounds of the 95 % confidence intervals.
INTERVAL_ENDS = {
    f"{name}_{end}": Metric(f"{METRICS[name].title} {end}", None)
    for name in ("fpr95", "auroc", OPENOOD_FPR95)
    for end in ("low", "high")
}
METRICS |= INTERVAL_ENDS


def metric_named(name: str) -> Metric:
    """Look up a metric's display properties, such as its title and whether higher is better.

    Raise an error if `name` is not a known metric.
    """
    if name.startswith(REJECTED):
        return Metric(f"{name.removeprefix(REJECTED)} rejected", "lower", is_per_set=False)
    if name not in METRICS:
        raise unknown("metric", name, METRICS)
    return METRICS[name]


def check_metrics(names: Sequence[str], shifted_sets: Collection[str]) -> None:
    """Check that each requested metric exists and can be computed, and raise an error if not.

    Some metrics need a covariate-shifted dataset. `shifted_sets` names those that are available.
    """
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
    """Return the name of the metric that the OpenOOD benchmark reports in place of `name`.

    protomask's FPR95 treats in-distribution images as the positive class, but OpenOOD's treats OOD
    images as positive. So `fpr95` becomes `fpr95_ood_positive`. Other metrics keep their names.
    """
    if name.startswith("fpr95") and not name.startswith(OPENOOD_FPR95):
        return name.replace("fpr95", OPENOOD_FPR95)
    return name
