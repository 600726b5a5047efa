"""Choose, name and log the OOD metrics of `OODModule` and `OODCallback`."""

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
#: These metrics need the labels of the in-distribution dataset.
OF_LABELS = ("aurc", "id_accuracy")
_RESAMPLES = 1000

#: One or more metrics, named like the columns of results.csv. None selects the defaults.
Metrics = str | Sequence[str] | None


def check_spelling(metrics: Metrics) -> None:
    """Raise an error if a name in `metrics` is not a known metric."""
    for name in _as_list(metrics):
        metric_named(name)


def metrics_to_log(
    metrics: Metrics, shifted_sets: Collection[str], follows_openood: bool = False
) -> list[str]:
    """Return the names of the metrics to log: those in `metrics`, or the defaults if it is None.

    The defaults are:

    - AUROC and FPR95, always.
    - FPR95 as OpenOOD defines it, if the benchmark is one of OpenOOD's.
    - If there are `shifted_sets` (in-distribution data under covariate shift), the fraction of each
      that is rejected as OOD. Full-spectrum AUROC and FPR95, which count the shifted images as
      in-distribution, are then added too.
    """
    if metrics is not None:
        check_metrics(_as_list(metrics), shifted_sets)
        return _as_list(metrics)
    names = [*_USUAL, OPENOOD_FPR95] if follows_openood else list(_USUAL)
    if shifted_sets:
        names += [*_OF_SHIFTED_SETS, *(f"{REJECTED}{name}" for name in shifted_sets)]
    return names


def resamples_for(metrics: Collection[str]) -> int:
    """Return the number of bootstrap resamples that is needed to compute these metrics.

    The number is 0 unless one of the metrics is a bound of a confidence interval.
    """
    return 0 if set(metrics).isdisjoint(INTERVAL_ENDS) else _RESAMPLES


def tag_of(detector: str, ood_set: str, metric: str, prefix: str = "") -> str:
    """Return the key under which a metric is logged, in the form `DETECTOR/SET/METRIC`."""
    return f"{prefix}{detector}/{safe_name(ood_set)}/{metric}"


def log_results(
    module: LightningModule,
    results: Results,
    names: Mapping[str, str],
    metrics: Sequence[str],
    prefix: str = "",
) -> None:
    """Log each OOD metric as `DETECTOR/SET/METRIC`, and add score histograms to TensorBoard.

    `names` maps each detector's label in `results` to the name under which it is logged.
    """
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
