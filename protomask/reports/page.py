"""The report: one HTML page that needs no other file, and runs no script."""

import base64
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image, ImageOps

from protomask.evaluation.metrics import threshold95
from protomask.evaluation.results import AVERAGES, Results
from protomask.files import write
from protomask.reports.tables import Table

_THUMBNAILS = 12
#: From a set's name and a position in it, to the picture and what to call it.
Lookup = Callable[[str, int], tuple[Image.Image, str]]


def write_page(
    path: Path,
    results: Results,
    reference: str,
    pictures: Mapping[str, Mapping[str, Image.Image]],
    lookup: Lookup,
    run: Mapping[str, Any],
    settings: str,
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("protomask.reports", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["embed"] = _embed
    page = environment.get_template("page.html").render(
        results=results,
        table=Table.of(results.rows, results.title),
        reference=results.title(reference),
        differences=[row for row in results.differences(reference) if row["ood_set"] in AVERAGES],
        pictures=pictures,
        mistakes=_mistakes(results.scores[reference], lookup),
        run=run,
        settings=settings,
    )
    write(path, page)


def _mistakes(by_set: Mapping[str, np.ndarray], lookup: Lookup) -> dict[str, list[Any]]:
    """Each set's images that lie furthest on the wrong side of the threshold."""
    threshold = threshold95(by_set["id"])
    mistakes: dict[str, list[Any]] = {}
    for name, scores in by_set.items():
        wrong = np.flatnonzero(scores < threshold if name == "id" else scores >= threshold)
        worst = wrong[np.argsort(scores[wrong] if name == "id" else -scores[wrong], kind="stable")]
        mistakes[name] = []
        for index in worst[:_THUMBNAILS]:
            image, caption = lookup(name, int(index))
            thumbnail = ImageOps.fit(image, (side := min(80, *image.size), side))
            mistakes[name].append((thumbnail, caption, scores[index]))
    return mistakes


def _embed(image: Image.Image) -> str:
    image.save(buffer := io.BytesIO(), "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
