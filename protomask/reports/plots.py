"""Score histograms and curves, drawn once for TensorBoard, the report and a paper."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps, font_manager, rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from protomask.errors import warn
from protomask.files import atomic
from protomask.reports.tables import Table

if TYPE_CHECKING:
    from protomask.evaluation.results import Results


#: By name. They are one figure, redrawn, since making one costs most.
Plots = Iterator[tuple[str, Figure]]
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


def drawn(plots: Iterable[tuple[str, Figure]], pdf: Path | None = None) -> dict[str, Image.Image]:
    """As images; and as the pages of a `pdf`, with the TrueType fonts that publishers ask for."""
    images = {}
    with rc_context({"pdf.fonttype": 42}), ExitStack() as stack:
        if pdf:
            pages = stack.enter_context(PdfPages(stack.enter_context(atomic(pdf))))
        for name, figure in plots:
            images[name] = rendered(figure)
            if pdf:
                pages.savefig(figure)
    return images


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


def overlays(results: "Results") -> Plots:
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
    step = 1 if smallest >= 2000 else 2  # wider bins for fewer images
    for detector in _reference_first(results):
        by_set = results.scores[detector]
        edges, threshold = shared_bins(by_set.values())[::step], results.threshold(detector)
        shares = {
            name: 100 * counts(v, edges) / len(v) for name, v in by_set.items() if name in shapes
        }
        for name, shape in shapes.items():
            shape.set_data(shares[name], edges)
        line.set_xdata([threshold] * 2)
        axes.set(xlim=edges[[0, -1]], ylim=(0, 1.05 * max(map(max, shares.values()))))
        axes.set_title(f"{plain(results.title(detector))}, threshold {threshold:.5g}", y=1, size=11)
        yield detector, figure


def checkpoints(runs: Mapping[str, "Results"]) -> Plots:
    """For each detector: every checkpoint's ID and OOD scores, on one axis."""
    first = next(iter(runs.values()))
    for detector in _reference_first(first):
        scores = {
            name: run.scores[detector] for name, run in runs.items() if detector in run.scores
        }
        pairs = {
            name: (by_set["id"], np.concatenate([by_set[each] for each in runs[name].sets]))
            for name, by_set in scores.items()
        }
        edges = shared_bins(values for pair in pairs.values() for values in pair)[::2]
        figure, axes = _axes()
        for number, (name, pair) in enumerate(pairs.items()):
            for values, label, style in zip(pair, (_entry(name), None), ("-", ":"), strict=True):
                shares = 100 * counts(values, edges) / len(values)
                axes.stairs(shares, edges, color=colour(number), linestyle=style, label=label)
        axes.set(title=plain(first.title(detector)), ylabel="% of the set")
        axes.set_xlabel("score (ID solid, OOD dotted)")
        _legend(figure)
        yield detector, figure


def roc_curves(results: "Results") -> Plots:
    """For each OOD set: every detector's curve."""
    figure, axes = _axes()
    axes.set(xlabel="% of OOD accepted", ylabel="% of ID accepted", xlim=(-1, 100), ylim=(0, 101))
    axes.axhline(95, color="black", linestyle="--", linewidth=0.8)
    lines = _lines(axes, results)
    for name in results.sets:
        for detector, line in lines.items():
            line.set_data(*map(_thinned, results.roc(detector, name)))
        axes.set_title(plain(results.title(name)), y=1)
        yield name, figure


def risk_coverage(results: "Results") -> Plots:
    """Every detector's errors on the ID images that it accepts, as its threshold falls."""
    figure, axes = _axes()
    for detector, line in _lines(axes, results).items():
        risks = results.risks(detector)
        line.set_data(*map(_thinned, (np.arange(1, len(risks) + 1) / len(risks), risks)))
    axes.set(xlabel="coverage: % of ID accepted", ylabel="risk: % misclassified", xlim=(0, 100))
    axes.set(ylim=(0, 150 * risks[-1] or 1), title="Selective prediction")
    yield "id", figure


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


def _thinned(shares: np.ndarray) -> np.ndarray:
    """In percent, at as many points as a plot can show."""
    return 100 * shares[np.linspace(0, len(shares) - 1, 1000, dtype=int)]


def _reference_first(results: "Results") -> list[str]:
    return sorted(results.scores, key=lambda label: label != results.reference)


def _lines(axes: Any, results: "Results") -> dict[str, Any]:
    """An empty line for each detector, the reference's bold, and their legend."""
    lines = {}
    for number, label in enumerate(_reference_first(results)):
        style = {"color": colour(number), "linewidth": 1, "linestyle": "-" if number < 20 else ":"}
        if label == results.reference:
            style = {"color": "black", "linewidth": 2, "zorder": 3}
        (lines[label],) = axes.plot([], label=_entry(results.title(label)), **style)
    _legend(axes.figure)
    return lines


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
