"""The report: one HTML page that needs no other file, and runs no script."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image, ImageOps

from protomask.errors import warnings_so_far
from protomask.files import write
from protomask.reports.templates import render

if TYPE_CHECKING:
    from protomask.evaluation.results import Results

THUMBNAILS = 12
#: From a set's name and a position in it, to the image and what to call it.
Lookup = Callable[[str, int], tuple[Image.Image, str]]


def write_page(
    path: Path,
    results: "Results",
    reference: str,
    plots: Mapping[str, Mapping[str, Image.Image]],
    lookup: Lookup,
    **texts: Any,
) -> None:
    """The others are set against `reference`, whose worst mistakes are shown."""
    differences = [
        row for row in results.differences(reference) if row["ood_set"] in results.groups
    ]
    scores = {name: results.scores[reference][name] for name in ("id", *results.sets)}
    threshold = results.threshold(reference)
    is_ood = {name: values < threshold for name, values in scores.items()}
    page = render(
        "evaluation.html",
        results=results,
        table=results.table,
        reference=results.title(reference),
        differences=differences,
        plots=plots,
        mistakes=worst_mistakes(scores, is_ood, lookup),
        warnings_about=warnings_so_far,
        **texts,
    )
    write(path, page)


def worst_mistakes(
    by_set: Mapping[str, np.ndarray],
    is_ood: Mapping[str, np.ndarray],
    lookup: Lookup,
    side: int = 112,
) -> dict[str, list[Any]]:
    """Each set's images that lie furthest on the wrong side of the threshold."""
    mistakes: dict[str, list[Any]] = {}
    for name, scores in by_set.items():
        wrong = np.flatnonzero(is_ood[name] == (name == "id"))
        worst = wrong[np.argsort(scores[wrong] if name == "id" else -scores[wrong], kind="stable")]
        mistakes[name] = []
        for index in worst[:THUMBNAILS]:
            image, caption = lookup(name, int(index))
            thumbnail = ImageOps.contain(image, (min(side, max(image.size)),) * 2)
            mistakes[name].append((thumbnail, caption, scores[index]))
    return mistakes
