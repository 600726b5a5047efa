"""The plots of the HIMPLoS paper. Each function takes arrays or results, and returns a figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from protomask.evaluation.metrics import OODMetrics
from protomask.evaluation.results import Results
from protomask.reports.metrics import metric_named
from protomask.reports.plots import colour, counts, plain, shared_bins

_ID, _OOD, _OURS = "tab:red", "tab:green", "tab:blue"


def weights_and_activations(
    weights: np.ndarray, known: np.ndarray, novel: np.ndarray, class_name: str, ood_name: str
) -> Figure:
    """Plot each feature's mean activation, together with its weight in one class's logit.

    The features are sorted by descending weight along the x axis. The upper panel shows the
    activations of in-distribution images (`known`), and the lower panel those of OOD images
    (`novel`).
    """
    figure, panels = _panels(2, 1, (7, 2.4), sharex=True, sharey=True)
    order = np.argsort(-weights)
    titles = (f"ID images of '{class_name}'", f"{ood_name} images taken for '{class_name}'")
    for axes, rows, title, shade in zip(panels, (known, novel), titles, (_ID, _OOD), strict=True):
        axes.stairs(rows.mean(axis=0)[order], fill=True, color=shade, alpha=0.75)
        axes.set(
            title=plain(f"{title} ({len(rows):,})"), ylabel="mean activation", xlim=(0, len(order))
        )
        twin = axes.twinx()
        twin.plot(weights[order], color=_OURS)
        twin.set_ylabel("head weight", color=_OURS)
    panels[-1].set_xlabel("feature, by falling weight")
    return figure


def tsne(
    known: np.ndarray, labels: np.ndarray, novel: np.ndarray, ood_name: str, seed: int
) -> Figure:
    from sklearn.manifold import TSNE

    rows = np.concatenate([known, novel])
    points = TSNE(perplexity=min(30, (len(rows) - 1) / 3), random_state=seed).fit_transform(rows)
    figure, (axes,) = _panels(1, 1, (6.4, 5.6))
    shades = [colour(label) for label in np.unique(labels, return_inverse=True)[1]]
    axes.scatter(
        *points[: len(known)].T, c=shades, s=7, linewidths=0, label="ID, coloured by class"
    )
    axes.scatter(
        *points[len(known) :].T, c="black", s=9, marker="x", linewidths=0.5, label=plain(ood_name)
    )
    axes.set(title="t-SNE of the features", xticks=[], yticks=[])
    figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=2)
    return figure


def cosine_distributions(known: np.ndarray, novel: Mapping[str, np.ndarray]) -> Figure:
    """Plot histograms of the cosine similarity between features and the predicted class's mean.

    Each panel overlays the in-distribution values (`known`) with those of one OOD dataset. `novel`
    maps each panel's title to that dataset's values.
    """
    columns = 2 if len(novel) == 4 else min(len(novel), 3)
    figure, panels = _panels(-(-len(novel) // columns), columns, (3.8, 2.9))
    edges = shared_bins([known, *novel.values()])
    for axes, (name, values) in zip(panels, novel.items(), strict=False):
        for scores, label, shade in ((known, "ID", _ID), (values, "OOD", _OOD)):
            shares = 100 * counts(scores, edges) / len(scores)
            axes.stairs(shares, edges, fill=True, color=shade, alpha=0.5, label=label)
        axes.set(
            title=plain(name), xlabel="cosine to the predicted prototype", ylabel="% of the set"
        )
    for unused in panels[len(novel) :]:
        unused.remove()
    panels[0].legend(frameon=False)
    return figure


def sweep(
    curves: Mapping[str, Mapping[float, OODMetrics]], setting: str, fpr_metric: str
) -> Figure:
    """Plot FPR95 and AUROC against the value of one detector setting.

    `curves` maps each curve's name to the metrics at each value of the setting.
    """
    figure, panels = _panels(1, 2, (4.4, 3.3))
    for axes, metric in zip(panels, (fpr_metric, "auroc"), strict=True):
        for (name, points), shade in zip(curves.items(), (_ID, _OURS), strict=False):
            values = [100 * getattr(metrics, metric) for metrics in points.values()]
            axes.plot(list(points), values, "o-", color=shade, markersize=4, label=name)
        axes.set(xlabel=setting, ylabel=f"average {metric_named(metric).title}, %")
    panels[0].legend(frameon=False)
    return figure


def comparison(results: Results) -> Figure:
    average, sets = next(iter(results.groups.items()))
    metric = results.fpr_metric
    rows = [row for row in results.rows if row["ood_set"] == average]
    rows.sort(key=lambda row: -row[metric])
    figure, (axes,) = _panels(1, 1, (6.4, 1.1 + 0.3 * len(rows)))
    shades = [_ID if row["detector"] == results.reference else "0.65" for row in rows]
    names = [plain(results.title(row["detector"])) for row in rows]
    bars = axes.barh(names, [row[metric] for row in rows], color=shades)
    axes.bar_label(bars, fmt="%.1f", padding=3)
    axes.margins(x=0.1)
    axes.set_xlabel(
        f"{metric_named(metric).title} in %, mean of {len(sets)} OOD sets (lower is better)"
    )
    return figure


def _panels(
    rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=120, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
