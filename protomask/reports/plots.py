"""The colours, histogram bins and rendering that all plots share, and two simple plots."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, BinaryIO

import numpy as np
from matplotlib import colormaps, font_manager, rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from protomask.errors import warn
from protomask.reports.tables import Table

_BINS = 60
_TAB20: Any = colormaps["tab20"]
#: Ten strong colours, followed by a pale version of each.
COLOURS = _TAB20.colors[::2] + _TAB20.colors[1::2]


def colour(number: int) -> Any:
    return COLOURS[number % len(COLOURS)]


def plain(text: str) -> str:
    """Escape a label, such as a dataset's name, so that Matplotlib draws it literally.

    Unescaped, `$...$` would be drawn as a formula, and a legend would hide a label that starts with
    `_`. A character that the font lacks is replaced with its code point.
    """
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    drawn = "".join(c if c == "\n" or font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
    if drawn != text:
        warn("The plots' font lacks some letters of a name. They are drawn as their code points.")
    return (" " if text.startswith("_") else "") + drawn.replace("$", r"\$")


def rendered(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def drawn(
    plots: Iterable[tuple[str, Figure]], pdf: BinaryIO | None = None
) -> dict[str, Image.Image]:
    """Render (name, figure) pairs as PNG images, and return the images by name.

    If the file `pdf` is given, each figure is also written to it as one page. The PDF embeds
    TrueType fonts, which publishers ask for.
    """
    images = {}
    with rc_context({"pdf.fonttype": 42}), ExitStack() as stack:
        if pdf:
            pages = stack.enter_context(PdfPages(pdf))
        for name, figure in plots:
            images[name] = rendered(figure)
            if pdf:
                pages.savefig(figure)
    return images


def shared_bins(sets: Iterable[np.ndarray]) -> np.ndarray:
    """Return histogram bin edges that cover most of the scores in each of the arrays.

    Long tails are cut off, because they would squeeze all other scores into a few bins.
    """
    finite = [kept for values in sets if len(kept := values[np.isfinite(values)])] or [np.zeros(1)]
    least, fourth, lower, upper, most = np.array(
        [np.percentile(values, [0.5, 4, 25, 75, 99.5]) for values in finite]
    ).T
    low, high = np.minimum(fourth, np.maximum(least, lower - 3 * (upper - lower))).min(), most.max()
    margin = max(0.02 * (high - low), 1e-9 * abs(high)) or 0.5
    return np.linspace(low - margin, high + margin, _BINS + 1)


def counts(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Count the scores in each bin. Scores beyond the edges go into the outer bins."""
    return np.histogram(values.clip(edges[0], edges[-1]), edges)[0]


def table_plot(table: Table) -> Image.Image:
    """Render the results table as an image for TensorBoard.

    TensorBoard's opening tab shows images but no text, so a text table would not be seen there.
    """
    lines = table.text(f"{table.legend or 'Results'}{table.units}").splitlines()
    figure = Figure(figsize=(0.085 * max(map(len, lines)) + 0.2, 0.17 * len(lines) + 0.2), dpi=150)
    figure.text(0.02, 0.5, plain("\n".join(lines)), family="monospace", size=10, va="center")
    return rendered(figure)


def verdict_histogram(scores: np.ndarray, calibration: np.ndarray, threshold: float) -> Image.Image:
    """Plot two histograms of OOD scores, and mark `threshold` in each with a dashed line.

    The upper panel shows the `scores` of new images. The lower panel shows the `calibration`
    scores, from which the threshold was set.
    """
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
