"""The figures that `OODModule` and `OODCallback` log, and the names under which they do."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields

from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger

from protomask.errors import InputError, unknown
from protomask.evaluation.metrics import OODMetrics
from protomask.evaluation.report import events, plots
from protomask.evaluation.results import Results
from protomask.files import safe_name
from protomask.reports.plots import drawn

_USUAL = ("auroc", "fpr95")
_INTERVALS = ("fpr95_low", "fpr95_high", "auroc_low", "auroc_high")
_OF_SHIFTED_SETS = ("auroc_full_spectrum", "fpr95_full_spectrum")
#: These need the labels of the ID set.
OF_LABELS = ("aurc", "id_accuracy")
#: results.csv has all others in percent.
_COUNTS = ("seconds", "images")
_ALL = (
    *(field.name for field in fields(OODMetrics)),
    *_INTERVALS,
    *_OF_SHIFTED_SETS,
    *OF_LABELS,
    *_COUNTS,
)
_REJECTED = "rejected_"
_RESAMPLES = 1000

#: One name of a column of results.csv, or several. None stands for the usual ones.
Metrics = str | Sequence[str] | None


def check_spelling(metrics: Metrics) -> None:
    """Refuse a name that can be no column of results.csv, before the sets are known."""
    for name in _as_list(metrics):
        if name not in _ALL and not name.startswith(_REJECTED):
            raise unknown("metric", name, _ALL)


def metrics_to_log(metrics: Metrics, shifted_sets: Collection[str]) -> list[str]:
    """Return the metrics that were asked for. The default adds those of any shifted sets."""
    rejections = [f"{_REJECTED}{name}" for name in shifted_sets]
    if metrics is None:
        return [*_USUAL, *_OF_SHIFTED_SETS, *rejections] if shifted_sets else list(_USUAL)

    check_spelling(metrics)
    for name in _as_list(metrics):
        needs_shifted_sets = name in _OF_SHIFTED_SETS or name.startswith(_REJECTED)
        if needs_shifted_sets and not shifted_sets:
            raise InputError(f"The metric {name} needs shifted sets. Give them with shifted=.")
        if name.startswith(_REJECTED) and name not in rejections:
            raise unknown("metric", name, rejections)
    return _as_list(metrics)


def resamples_for(metrics: Collection[str]) -> int:
    """Return how many bootstrap resamples these metrics need. Only the intervals need any."""
    return 0 if set(metrics).isdisjoint(_INTERVALS) else _RESAMPLES


def tag_of(detector: str, ood_set: str, metric: str, prefix: str = "") -> str:
    """Return the name under which a figure is logged."""
    return f"{prefix}{detector}/{safe_name(ood_set)}/{metric}"


def log_results(
    module: LightningModule,
    results: Results,
    names: Mapping[str, str],
    metrics: Sequence[str],
    prefix: str = "",
) -> None:
    """Log each metric as `DETECTOR/SET/METRIC`. `names` has each detector's name by its label."""
    for row in results.rows:
        for metric in metrics:
            if row[metric] is None:
                raise InputError(f"The metric {metric} needs a label for every ID image.")
            value = float(row[metric]) if metric in _COUNTS else row[metric] / 100
            tag = tag_of(names[row["detector"]], row["ood_set"], metric, prefix)
            module.log(tag, value, sync_dist=True)

    for logger in module.loggers:
        if isinstance(logger, TensorBoardLogger) and module.trainer.is_global_zero:
            writer, step = logger.experiment, module.global_step
            events.add_histograms(writer, results, step, prefix, names)
            overlays = drawn(plots.overlays(results))
            by_name = {names[label]: image for label, image in overlays.items()}
            events.add_plots(writer, f"{prefix}overlay", by_name, step)


def _as_list(metrics: Metrics) -> list[str]:
    return [metrics] if isinstance(metrics, str) else list(metrics or ())
