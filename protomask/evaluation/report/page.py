"""An evaluation's report, which is one self-contained HTML page without scripts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from protomask.errors import warnings_so_far
from protomask.evaluation.results import Results
from protomask.files import write
from protomask.reports.mistakes import Lookup, worst_mistakes
from protomask.reports.templates import Png, render


def write_page(
    path: Path,
    results: Results,
    reference: str,
    plots: Mapping[str, Mapping[str, Png]],
    lookup: Lookup,
    **texts: Any,
) -> None:
    """Write an evaluation's HTML report to `path`.

    The report compares each detector with the `reference` detector. It also shows the worst
    mistakes of that detector: the lowest-scoring in-distribution images that it rejects, and the
    highest-scoring OOD images that it accepts.

    `lookup` loads an image, given its dataset and index. `texts` are passed to the HTML template.
    """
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
