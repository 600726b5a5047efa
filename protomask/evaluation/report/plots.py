"""An evaluation's histograms and curves, for TensorBoard, the report and the PDF files."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from protomask.evaluation.results import Results
from protomask.reports.plots import colour, counts, plain, shared_bins

#: Pairs of a name and a figure. Making a figure is slow, so the same one may be redrawn and yielded
#: again. Render each before asking for the next.
Plots = Iterator[tuple[str, Figure]]
_MOST_SETS = 10


def overlays(results: Results) -> Plots:
    """Plot each detector's score histograms, and yield (detector, figure) pairs.

    A figure shows the in-distribution (ID) and the OOD histograms on the same axes. A dashed line
    marks the threshold that accepts 95 % of the ID images.
    """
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
    step = 1 if smallest >= 2000 else 2  # Small datasets get bins that are twice as wide.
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


def roc_curves(results: Results) -> Plots:
    """Yield a (dataset name, figure) pair for each OOD dataset, with every detector's ROC curve."""
    figure, axes = _axes()
    axes.set(xlabel="% of OOD accepted", ylabel="% of ID accepted", xlim=(-1, 100), ylim=(0, 101))
    # The dashed line is where FPR95 is read.
    if results.follows_openood:
        axes.axvline(5, color="black", linestyle="--", linewidth=0.8)
    else:
        axes.axhline(95, color="black", linestyle="--", linewidth=0.8)
    lines = _lines(axes, results)
    for name in results.sets:
        for detector, line in lines.items():
            line.set_data(*map(_thinned, results.roc(detector, name)))
        axes.set_title(plain(results.title(name)), y=1)
        yield name, figure


def risk_coverage(results: Results) -> Plots:
    """Plot all detectors' risk-coverage curves in one figure, and yield it as `("id", figure)`.

    "id" is the name of the in-distribution test set. As a detector's threshold varies, its curve
    shows the classifier's error rate on the accepted images, against the fraction accepted.
    """
    figure, axes = _axes()
    for detector, line in _lines(axes, results).items():
        risks = results.risks(detector)
        line.set_data(*map(_thinned, (np.arange(1, len(risks) + 1) / len(risks), risks)))
    axes.set(xlabel="coverage: % of ID accepted", ylabel="risk: % misclassified", xlim=(0, 100))
    axes.set(ylim=(0, 150 * risks[-1] or 1), title="Selective prediction")
    yield "id", figure


def _axes() -> tuple[Figure, Any]:
    """Return a small figure and its axes, with text that stays legible in TensorBoard."""
    figure = Figure(figsize=(4.6, 2.5), dpi=150)
    axes = figure.add_axes((0.125, 0.18, 0.58, 0.71))
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return figure, axes


def _thinned(shares: np.ndarray) -> np.ndarray:
    """Convert a curve to percent, and resample it to 1,000 points."""
    return 100 * shares[np.linspace(0, len(shares) - 1, 1000, dtype=int)]


def _reference_first(results: Results) -> list[str]:
    return sorted(results.scores, key=lambda label: label != results.reference)


def _lines(axes: Any, results: Results) -> dict[str, Any]:
    """Create one Matplotlib line per detector on the axes, and add a legend.

    Return a dict from each detector to its line. The lines have no data yet, and the caller fills
    them in. The line of the reference detector is bold and black.
    """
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
