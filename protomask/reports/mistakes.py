"""Picking the images that a detector gets most wrong, to show them on a page."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from PIL import Image, ImageOps

THUMBNAILS = 12
#: A function that takes a dataset's name and an index, and returns that image and its caption.
Lookup = Callable[[str, int], tuple[Image.Image, str]]


def worst_mistakes(
    by_set: Mapping[str, np.ndarray],
    is_ood: Mapping[str, np.ndarray],
    lookup: Lookup,
    side: int = 112,
) -> dict[str, list[Any]]:
    """Find a detector's worst mistakes on each dataset, up to 12 images per dataset.

    For the in-distribution dataset `id`, these are the rejected images with the lowest scores. For
    an OOD dataset, they are the accepted images with the highest scores.

    `by_set` holds each dataset's scores, and `is_ood` marks its rejected images. Each mistake is
    returned as (thumbnail, caption, score). A thumbnail has at most `side` pixels per side.
    """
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
