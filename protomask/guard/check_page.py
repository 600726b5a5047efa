"""The HTML report of `Guard.check`, which shows the metrics and the guard's worst mistakes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from protomask.data.image_set import ImageSet
from protomask.engine.scorer import Scored
from protomask.files import write
from protomask.guard.calibration import rejected
from protomask.guard.check_results import Check
from protomask.guard.heatmaps import SIDE, drawn, map_of
from protomask.guard.judge import Judge
from protomask.guard.trade_off_plot import trade_off_plot
from protomask.reports.mistakes import worst_mistakes
from protomask.reports.templates import render


def write_check_page(
    path: Path,
    check: Check,
    judge: Judge,
    guard_file: Path | None,
    sets: Mapping[str, ImageSet],
    places: Mapping[str, np.ndarray],
    run: Mapping[str, Scored],
) -> None:
    """Write the HTML report of `Guard.check`, with its metrics and the worst mistakes.

    Args:
        path: The HTML file to write.
        check: The measured metrics.
        judge: The tested guard's model, OOD detector and thresholds.
        guard_file: The guard's file, if it has one. Its name goes into the report's title.
        sets: The test datasets, by name.
        places: For each dataset, the indices of the images that the metrics include.
        run: For each dataset, the scores and predicted classes of the images at those indices.
    """
    has_maps = judge.has_maps and all(images.originals() for images in sets.values())
    thresholds = judge.thresholds.by_class()

    def lookup(name: str, row: int) -> tuple[Image.Image, str]:
        images, index = sets[name], int(places[name][row])
        label = int(run[name].predicted[row])
        image, caption = images.image(index), images.name(index)
        if has_maps:
            small = ImageOps.contain(image, (SIDE, SIDE))
            image = drawn(small, map_of(judge, images.source(index)), thresholds[label])
        if judge.class_names:
            caption += f", as {judge.class_names[label]}"
        return image, caption

    scores = {name: rows.scores[:, 0].numpy() for name, rows in run.items()}
    is_ood = {name: rejected(judge.thresholds, rows) for name, rows in run.items()}
    mistakes = worst_mistakes(scores, is_ood, lookup, SIDE if has_maps else 112)
    title = f"Check of {guard_file.name if guard_file else 'a guard'}"
    page = render(
        "check.html",
        title=title,
        check=check,
        trade_off=check.trade_off,
        trade_off_plot=trade_off_plot(check.trade_off),
        mistakes=mistakes,
        has_maps=has_maps,
    )
    write(path, page)
