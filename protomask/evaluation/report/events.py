"""Writing an evaluation's results as TensorBoard events."""

import io
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from protomask.evaluation.results import Results
from protomask.files import safe_label
from protomask.reports.plots import counts, shared_bins
from protomask.reports.templates import Png

_SCALARS = ("fpr95", "auroc", "fpr95_ood_positive", "aupr_in", "aupr_out")


def add_histograms(
    writer: SummaryWriter,
    results: Results,
    step: int,
    tag_of: Callable[[str, str], str],
) -> None:
    """Log a TensorBoard histogram of each detector's scores on each dataset.

    `tag_of(detector, dataset)` gives each histogram's tag. The bins are linear, because
    TensorBoard's default bins are logarithmic and too coarse for most scores.
    """
    for detector, by_set in results.scores.items():
        edges = shared_bins(by_set.values())
        for name, values in by_set.items():
            shown = values.clip(edges[0], edges[-1])
            sums = edges[0], edges[-1], len(shown), shown.sum(), shown @ shown
            tag = tag_of(detector, name)
            writer.add_histogram_raw(tag, *sums, edges[1:], counts(values, edges), step)


def add_plots(writer: SummaryWriter, group: str, plots: Mapping[str, Png], step: int) -> None:
    """Log PNG plots to TensorBoard. Each is tagged `<group>/<its key in plots>`."""
    for name, content in plots.items():
        # add_image would convert each image to floats and then compress it again.
        width, height = Image.open(io.BytesIO(content)).size
        encoded = Summary.Image(
            height=height, width=width, colorspace=3, encoded_image_string=bytes(content)
        )
        value = Summary.Value(tag=f"{group}/{name}", image=encoded)
        writer._get_file_writer().add_summary(Summary(value=[value]), step)


def write_events(
    folder: Path,
    results: Results,
    plots: Mapping[str, Mapping[str, Png]],
    model: str,
    settings: Mapping[str, Mapping[str, Any]],
) -> None:
    """Write an evaluation's results to `folder` as TensorBoard event files.

    Histograms and plots go into `folder` itself. Each detector's metrics go into a separate
    subfolder, so that TensorBoard shows each detector as a separate run.
    """
    detectors = _display_names(results, results.scores)
    sets = _display_names(results, ["id", *results.sets, *results.shifted, *results.averages])

    with SummaryWriter(str(folder)) as writer:
        _add_images(writer, plots, detectors, sets)
        writer.add_text("results", results.table.markdown(), 0)
        add_histograms(writer, results, 0, lambda label, name: f"{detectors[label]}/{sets[name]}")
        if results.accuracy is not None:
            writer.add_scalar("id_accuracy", 100 * results.accuracy, 0)

    keys = [key for key in _SCALARS if not (results.follows_openood and key == "fpr95")]
    for label, title in detectors.items():
        rows = [row for row in results.rows if row["detector"] == label]
        scalars = {f"{key}/{sets[row['ood_set']]}": row[key] for row in rows for key in keys}
        headline = [
            f"{key}/{sets[name]}"
            for name in results.groups
            for key in (results.fpr_metric, "auroc")
        ]
        chosen = " ".join(f"{key}={value}" for key, value in settings[label].items())
        described = {"model": model, "detector": title, "settings": chosen}
        with SummaryWriter(str(folder / safe_label(label))) as writer:
            figures = {tag: scalars.pop(tag) for tag in headline}
            writer.add_hparams(described, figures, run_name=".", global_step=0)
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, 0)


def _add_images(
    writer: SummaryWriter,
    plots: Mapping[str, Mapping[str, Png]],
    detectors: Mapping[str, str],
    sets: Mapping[str, str],
) -> None:
    """Log the evaluation's plots to TensorBoard.

    TensorBoard sorts tags by name, so the tags start with numbers that keep the plots in order.
    """
    histograms = {
        f"{number:02} {detectors[label]}": image
        for number, (label, image) in enumerate(plots["overlay"].items(), start=1)
    }
    add_plots(writer, "1 Score histograms", histograms, 0)
    add_plots(writer, "2 Results", plots["table"], 0)
    for kind, group in (("roc", "3 ROC curves"), ("risk_coverage", "4 Selective prediction")):
        by_set = {sets[name]: image for name, image in plots.get(kind, {}).items()}
        add_plots(writer, group, by_set, 0)


def _display_names(results: Results, names: Iterable[str]) -> dict[str, str]:
    """Map each detector or dataset name to a unique title that is safe in a TensorBoard tag."""
    titles = {name: " ".join(results.title(name).replace("/", " ").split()) for name in names}
    uses = Counter(title.lower() for title in titles.values())
    return {
        name: title if uses[title.lower()] == 1 and title else f"{title} ({safe_label(name)})"
        for name, title in titles.items()
    }
