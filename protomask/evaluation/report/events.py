"""TensorBoard events of an evaluation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from protomask.evaluation.results import Results
from protomask.files import safe_label, safe_name
from protomask.reports.plots import counts, shared_bins, table_plot
from protomask.reports.templates import png

_SCALARS = ("fpr95", "auroc", "fpr95_ood_positive", "aupr_in", "aupr_out")


def add_histograms(
    writer: SummaryWriter,
    results: Results,
    step: int,
    prefix: str = "",
    names: Mapping[str, str] | None = None,
) -> None:
    """Log a histogram of each detector's scores on each set.

    The bins are linear. TensorBoard's own are logarithmic, and too coarse for most scores.
    A detector is logged under its label, unless `names` has another name for it.
    """
    for detector, by_set in results.scores.items():
        edges = shared_bins(by_set.values())
        shown_name = names[detector] if names else detector
        for name, values in by_set.items():
            shown = values.clip(edges[0], edges[-1])
            sums = edges[0], edges[-1], len(shown), shown.sum(), shown @ shown
            tag = f"{prefix}{safe_label(shown_name)}/{safe_name(name)}"
            writer.add_histogram_raw(tag, *sums, edges[1:], counts(values, edges), step)


def add_plots(
    writer: SummaryWriter, kind: str, plots: Mapping[str, Image.Image], step: int
) -> None:
    for name, image in plots.items():
        # add_image would take each image through floats, and compress it far more slowly.
        encoded = Summary.Image(
            height=image.height, width=image.width, colorspace=3, encoded_image_string=png(image)
        )
        value = Summary.Value(tag=f"{kind}/{safe_label(name)}", image=encoded)
        writer._get_file_writer().add_summary(Summary(value=[value]), step)


def write_events(
    folder: Path,
    results: Results,
    plots: Mapping[str, Mapping[str, Image.Image]],
    model: str,
    settings: Mapping[str, Mapping[str, Any]],
) -> None:
    """Write histograms and images to the top run, and each detector's scalars to its own run.

    TensorBoard opens its first two groups by name, so numbered ones hold what is wanted first.
    """
    with SummaryWriter(str(folder)) as writer:
        table = results.table
        add_plots(writer, "1 Score histograms", _numbered(plots["overlay"]), 0)
        add_plots(
            writer,
            "2 Results",
            {f"part {n}": table_plot(part) for n, part in enumerate(table.parts(2), start=1)},
            0,
        )
        writer.add_text("results", table.markdown(), 0)
        add_histograms(writer, results, 0)
        for kind, by_name in plots.items():
            add_plots(writer, kind, by_name, 0)
        if results.accuracy is not None:
            writer.add_scalar("id_accuracy", 100 * results.accuracy, 0)
    for detector in results.scores:
        rows = [row for row in results.rows if row["detector"] == detector]
        scalars = {f"{k}/{safe_name(row['ood_set'])}": row[k] for row in rows for k in _SCALARS}
        headline = [f"{key}/{name}" for name in results.groups for key in _SCALARS[:2]]
        chosen = " ".join(f"{key}={value}" for key, value in settings[detector].items())
        described = {"model": model, "detector": detector, "settings": chosen}
        with SummaryWriter(str(folder / safe_label(detector))) as writer:
            figures = {tag: scalars.pop(tag) for tag in headline}
            writer.add_hparams(described, figures, run_name=".", global_step=0)
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, 0)


def write_comparison(folder: Path, histograms: Mapping[str, Image.Image]) -> None:
    with SummaryWriter(str(folder)) as writer:
        add_plots(writer, "0 Checkpoints", _numbered(histograms), 0)


def _numbered(plots: Mapping[str, Image.Image]) -> dict[str, Image.Image]:
    """Number the plots' names, so that TensorBoard keeps their order."""
    return {f"{number:02} {name}": plots[name] for number, name in enumerate(plots, start=1)}
