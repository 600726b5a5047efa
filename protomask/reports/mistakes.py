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

    In an OOD dataset, the worst mistakes are the accepted images with the highest scores. In the
    in-distribution dataset, which is named "id", they are the rejected ones with the lowest scores.

    Args:
        by_set: The images' scores, by dataset name.
        is_ood: A mask of the rejected images, by dataset name.
        lookup: A function that returns an image and its caption, given a dataset name and an index.
        side: The maximum width and height of a thumbnail, in pixels.

    Returns:
        A list of `(thumbnail, caption, score)` for each dataset name, with the worst mistake first.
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
