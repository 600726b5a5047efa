"""Plotting the acceptance rate and the OOD rejection rates as functions of the threshold."""

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from protomask.guard.conformal import share_interval
from protomask.guard.thresholds import threshold_text
from protomask.guard.trade_off import TradeOff
from protomask.reports.plots import colour, plain, rendered

_POINTS = 400


def trade_off_plot(trade_off: TradeOff) -> Image.Image:
    """Plot the in-distribution acceptance rate and the OOD rejection rates against the threshold.

    Each curve has a 95 % confidence band, and a dashed line marks the current threshold.
    """
    figure = Figure(figsize=(6.4, 3.8), dpi=150, layout="constrained")
    axes = figure.subplots()
    listed = [choice.threshold for choice in trade_off.choices if choice.threshold is not None]
    # The range shows where each curve begins to fall, but not the long tails of the scores.
    landmarks = [*listed, np.median(trade_off.good)]
    landmarks += [np.percentile(scores, 75) for scores in trade_off.bad.values()]
    low, high = min(landmarks), max(landmarks)
    margin = 0.1 * (high - low) or 1.0
    thresholds = np.linspace(low - margin, high + margin, _POINTS)

    def draw(counts: np.ndarray, total: int, label: str, shade: object) -> None:
        lows, highs = 100 * np.transpose([share_interval(int(count), total) for count in counts])
        axes.plot(thresholds, 100 * counts / total, color=shade, label=plain(label))
        axes.fill_between(thresholds, lows, highs, color=shade, alpha=0.15, linewidth=0)

    good = np.sort(trade_off.good)
    draw(len(good) - np.searchsorted(good, thresholds), len(good), trade_off.good_title, colour(0))
    for number, (name, scores) in enumerate(trade_off.bad.items(), start=1):
        caught = np.searchsorted(np.sort(scores), thresholds)
        draw(caught, len(scores), f"{name[:40]} caught", colour(number))

    for choice in trade_off.choices:
        if choice.is_in_force and choice.threshold is not None:
            label = f"threshold in force, {threshold_text(choice.threshold)}"
            axes.axvline(choice.threshold, color="black", linestyle="--", label=label)
    axes.set(xlabel="threshold (stricter to the right)", ylabel="% of the images", ylim=(-2, 102))
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return rendered(figure)
