"""Drawing an evaluation's figures, or taking them from the cache if its scores have not changed."""

import inspect
import io
import json
from collections.abc import Mapping
from typing import NamedTuple

import matplotlib
import torch

from protomask import __version__
from protomask.data.fingerprints import bytes_tensor, tensors_fingerprint
from protomask.engine.cache import FeatureCache, hash_of
from protomask.evaluation.report import plots
from protomask.evaluation.results import Results
from protomask.reports import plots as shared_plots
from protomask.reports.plots import drawn, table_plot
from protomask.reports.templates import Png, png


class Figures(NamedTuple):
    """An evaluation's rendered plots, by kind.

    The kinds are `overlay` (score histograms), `roc` and `table`. There is also `risk_coverage` if
    the in-distribution images have labels.
    """

    #: The PNG images of each kind, keyed by the detector or the dataset that they show.
    images: dict[str, dict[str, Png]]
    #: The content of a PDF file for each kind but the table, with one page for each image.
    pdfs: dict[str, bytes]


def figures_of(results: Results, cache: FeatureCache | None) -> Figures:
    """Return the evaluation's plots, from the cache if the same results were drawn before.

    Drawing would otherwise take most of the time of a repeated run.
    """
    if cache is None:
        return _draw(results)
    name = f"figures/{_identity(results)}"
    stored = cache.load(name)
    if stored:
        return _from_files({key: tensor.numpy().tobytes() for key, tensor in stored.items()})
    figures = _draw(results)
    cache.save(name, {key: bytes_tensor(content) for key, content in _as_files(figures).items()})
    return figures


def _draw(results: Results) -> Figures:
    kinds = {"overlay": plots.overlays(results), "roc": plots.roc_curves(results)}
    if results.labels is not None:
        kinds["risk_coverage"] = plots.risk_coverage(results)

    figures = Figures({}, {})
    for kind, named_plots in kinds.items():
        pdf = io.BytesIO()
        figures.images[kind] = {name: png(image) for name, image in drawn(named_plots, pdf).items()}
        figures.pdfs[kind] = pdf.getvalue()
    parts = enumerate(results.table.parts(2), start=1)
    figures.images["table"] = {f"part {number}": png(table_plot(part)) for number, part in parts}
    return figures


def _identity(results: Results) -> str:
    """Return the plots' cache key: a hash of the results, plotting code and Matplotlib style."""
    arrays = [scores for by_set in results.scores.values() for scores in by_set.values()]
    if results.labels is not None:
        arrays += [results.labels, results.predictions["id"]]
    style = matplotlib.rcParams
    return hash_of(
        [
            tensors_fingerprint(map(torch.tensor, arrays)),
            [[label, *by_set] for label, by_set in results.scores.items()],
            [results.titles, results.groups, results.reference, results.table.text()],
            [__version__, inspect.getsource(plots), inspect.getsource(shared_plots)],
            [matplotlib.__version__, *(repr(style[key]) for key in style if key != "backend")],
        ]
    )


def _as_files(figures: Figures) -> dict[str, bytes]:
    """Flatten the rendered plots into one dict of PNG and PDF bytes, for storing in the cache."""
    files = {f"pdf/{kind}": content for kind, content in figures.pdfs.items()}
    for kind, images in figures.images.items():
        for number, (name, image) in enumerate(images.items()):
            # The cache sorts keys alphabetically. The sequence number in the key makes the plots
            # come back in their original order.
            files[f"{kind}/{number:06}/{json.dumps(name)}"] = image
    return files


def _from_files(files: Mapping[str, bytes]) -> Figures:
    figures = Figures({}, {})
    for key in sorted(files):
        kind, _, rest = key.partition("/")
        if kind == "pdf":
            figures.pdfs[rest] = files[key]
        else:
            name = json.loads(rest.partition("/")[2])
            figures.images.setdefault(kind, {})[name] = Png(files[key])
    return figures
