"""The figures that `OODModule` and `OODCallback` log, and the names under which they do."""

from collections.abc import Collection, Mapping, Sequence

from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger

from protomask.errors import InputError
from protomask.evaluation.report import events, plots
from protomask.evaluation.results import Results
from protomask.files import safe_label, safe_name
from protomask.reports.metrics import (
    INTERVAL_ENDS,
    OPENOOD_FPR95,
    REJECTED,
    check_metrics,
    metric_named,
)
from protomask.reports.plots import drawn
from protomask.reports.templates import png

_USUAL = ("auroc", "fpr95")
_OF_SHIFTED_SETS = ("auroc_full_spectrum", "fpr95_full_spectrum")
#: These need the labels of the ID set.
OF_LABELS = ("aurc", "id_accuracy")
_RESAMPLES = 1000

#: One name of a column of results.csv, or several. None stands for the usual ones.
Metrics = str | Sequence[str] | None


def check_spelling(metrics: Metrics) -> None:
    """Refuse a name that can be no column of results.csv, before the sets are known."""
    for name in _as_list(metrics):
        metric_named(name)


def metrics_to_log(
    metrics: Metrics, shifted_sets: Collection[str], follows_openood: bool = False
) -> list[str]:
    """Return the metrics that were asked for. The default adds those that suit the sets."""
    if metrics is not None:
        check_metrics(_as_list(metrics), shifted_sets)
        return _as_list(metrics)
    names = [*_USUAL, OPENOOD_FPR95] if follows_openood else list(_USUAL)
    if shifted_sets:
        names += [*_OF_SHIFTED_SETS, *(f"{REJECTED}{name}" for name in shifted_sets)]
    return names


def resamples_for(metrics: Collection[str]) -> int:
    """Return how many bootstrap resamples these metrics need. Only the intervals need any."""
    return 0 if set(metrics).isdisjoint(INTERVAL_ENDS) else _RESAMPLES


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
            value = row[metric] / 100 if metric_named(metric).is_percent else float(row[metric])
            tag = tag_of(names[row["detector"]], row["ood_set"], metric, prefix)
            module.log(tag, value, sync_dist=True)

    def histogram_tag(label: str, set_name: str) -> str:
        return f"{prefix}{safe_label(names[label])}/{safe_name(set_name)}"

    for logger in module.loggers:
        if isinstance(logger, TensorBoardLogger) and module.trainer.is_global_zero:
            writer, step = logger.experiment, module.global_step
            events.add_histograms(writer, results, step, histogram_tag)
            overlays = drawn(plots.overlays(results))
            by_name = {safe_label(names[label]): png(image) for label, image in overlays.items()}
            events.add_plots(writer, f"{prefix}overlay", by_name, step)


def _as_list(metrics: Metrics) -> list[str]:
    return [metrics] if isinstance(metrics, str) else list(metrics or ())
