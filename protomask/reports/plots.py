"""Score histograms and ROC curves, drawn once for both TensorBoard and the report."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from protomask.errors import warn
from protomask.reports.tables import Table

if TYPE_CHECKING:
    from protomask.evaluation.results import Results


_BINS, _MOST_SETS = 60, 10
_TAB20: Any = colormaps["tab20"]
#: Ten strong colours, then their pale forms.
COLOURS = _TAB20.colors[::2] + _TAB20.colors[1::2]


def colour(number: int) -> Any:
    return COLOURS[number % len(COLOURS)]


def plain(text: str) -> str:
    """Matplotlib reads $...$ as a formula, hides a label that starts with _, and lacks glyphs."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    drawn = "".join(c if c == "\n" or font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
    if drawn != text:
        warn("The plots' font lacks some letters of a name. They are drawn as their code points.")
    return (" " if text.startswith("_") else "") + drawn.replace("$", r"\$")


def rendered(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def shared_bins(sets: Iterable[np.ndarray]) -> np.ndarray:
    """Edges that hold the bulk of each set; a long tail would flatten all the rest."""
    finite = [kept for values in sets if len(kept := values[np.isfinite(values)])] or [np.zeros(1)]
    least, fourth, lower, upper, most = np.array(
        [np.percentile(values, [0.5, 4, 25, 75, 99.5]) for values in finite]
    ).T
    low, high = np.minimum(fourth, np.maximum(least, lower - 3 * (upper - lower))).min(), most.max()
    margin = max(0.02 * (high - low), 1e-9 * abs(high)) or 0.5
    return np.linspace(low - margin, high + margin, _BINS + 1)


def counts(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Scores beyond the edges go into the outer bins."""
    return np.histogram(values.clip(edges[0], edges[-1]), edges)[0]


def overlays(results: "Results") -> dict[str, Image.Image]:
    """For each detector: the ID histogram over those of the OOD sets, and the threshold."""
    figure, axes = _axes()
    axes.set(xlabel="score (higher is in-distribution)", ylabel="% of the set")
    shapes = {
        "id": axes.stairs([0], [0, 1], fill=True, color="0.3", alpha=0.35, label="ID", zorder=3)
    }
    hardest = sorted(results.sets, key=lambda n: -sum(results[d, n].fpr95 for d in results.scores))
    if len(hardest) > _MOST_SETS:
        axes.set_ylabel(f"% of the set ({_MOST_SETS} hardest of {len(hardest)})", size=8)
    for number, name in enumerate(n for n in results.sets if n in hardest[:_MOST_SETS]):
        label = _entry(results.title(name))
        shapes[name] = axes.stairs([0], [0, 1], color=colour(number), linewidth=1.2, label=label)
    line = axes.axvline(
        0, color="black", linestyle="--", linewidth=1.5, label="keeps 95 % ID", zorder=4
    )
    _legend(figure)
    smallest = min(map(len, next(iter(results.scores.values())).values()))
    plots_by_name, step = {}, 1 if smallest >= 2000 else 2  # wider bins for fewer images
    for detector, by_set in results.scores.items():  # one figure, redrawn: making one costs most
        edges, threshold = shared_bins(by_set.values())[::step], results.threshold(detector)
        shares = {
            name: 100 * counts(v, edges) / len(v) for name, v in by_set.items() if name in shapes
        }
        for name, shape in shapes.items():
            shape.set_data(shares[name], edges)
        line.set_xdata([threshold] * 2)
        axes.set(xlim=edges[[0, -1]], ylim=(0, 1.05 * max(map(max, shares.values()))))
        axes.set_title(f"{plain(results.title(detector))}, threshold {threshold:.5g}", y=1, size=11)
        plots_by_name[detector] = rendered(figure)
    return plots_by_name


def roc_curves(results: "Results") -> dict[str, Image.Image]:
    """For each OOD set: every detector's curve."""
    figure, axes = _axes()
    axes.set(xlabel="% of OOD accepted", ylabel="% of ID accepted", xlim=(-1, 100), ylim=(0, 101))
    axes.axhline(95, color="black", linestyle="--", linewidth=0.8)
    lines = {
        name: axes.plot([], color=colour(n), linewidth=1.2, label=_entry(results.title(name)))[0]
        for n, name in enumerate(results.scores)
    }
    _legend(figure)
    plots_by_name = {}
    for name in results.sets:
        for detector, line in lines.items():
            line.set_data(*(100 * axis for axis in results.roc(detector, name)))
        axes.set_title(plain(results.title(name)), y=1)
        plots_by_name[name] = rendered(figure)
    return plots_by_name


def table_plot(table: Table) -> Image.Image:
    """The page that TensorBoard opens on shows no text."""
    lines = table.text("FPR95 / AUROC, in %").splitlines()
    figure = Figure(figsize=(0.085 * max(map(len, lines)) + 0.2, 0.17 * len(lines) + 0.2), dpi=150)
    figure.text(0.02, 0.5, plain("\n".join(lines)), family="monospace", size=10, va="center")
    return rendered(figure)


def verdict_histogram(scores: np.ndarray, calibration: np.ndarray, threshold: float) -> Image.Image:
    """The new images' scores, over those that set the threshold."""
    figure = Figure(figsize=(5.2, 3.2), dpi=150, layout="constrained")
    edges = shared_bins([scores, calibration, np.array([threshold])])[::2]
    sets = {"new": (scores, "tab:blue"), "calibration": (calibration, "0.6")}
    for axes, (name, (values, shade)) in zip(
        figure.subplots(2, sharex=True), sets.items(), strict=True
    ):
        axes.stairs(counts(values, edges), edges, fill=True, color=shade)
        line = axes.axvline(threshold, color="tab:red", linestyle="--")
        axes.set_ylabel(f"{name}\nimages")
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("score (higher is more familiar)")
    figure.legend([line], ["threshold"], loc="outside upper right", frameon=False)
    return rendered(figure)


def _axes() -> tuple[Figure, Any]:
    """Small, with large type: TensorBoard shows it some 400 pixels wide."""
    figure = Figure(figsize=(4.6, 2.5), dpi=150)
    axes = figure.add_axes((0.125, 0.18, 0.58, 0.71))
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return figure, axes


def _entry(title: str) -> str:
    return plain(textwrap.fill(title, 14, max_lines=3))


def _legend(figure: Figure) -> None:
    size = min(9, 135 / len(figure.axes[0].get_legend_handles_labels()[1]))
    figure.legend(
        loc="center left",
        bbox_to_anchor=(0.7, 0.52),
        frameon=False,
        fontsize=size,
        labelspacing=0.2,
        handlelength=1.2,
        handletextpad=0.4,
    )
