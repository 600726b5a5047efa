"""Calibration images that do not belong, and would drag the threshold down to their own scores."""

import numpy as np
import torch
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.splits.likeness import thumbnails
from protomask.engine.scorer import Scored
from protomask.guard.conformal import rank_or_lowest
from protomask.guard.unusual_parts import FEWEST_OF_A_KIND, MOST_STRAYS, stand_out

#: Under others, such as msp, good images too lie beyond wide gaps.
_SHORT_TAILED = ("consensus", "novelty", "himplos", "energy")


def find_junk(
    images: ImageSet, places: np.ndarray, rows: Scored, tpr: float, detector: str
) -> np.ndarray:
    """Return a mask of the junk among the images at these `places`, whose scores are `rows`."""
    scores = rows.scores[:, 0]
    order, rank = scores.argsort().numpy(), rank_or_lowest(len(scores), tpr)
    usual = thumbnails(images, places[order[-32:]].tolist())

    def are_blank(rows: np.ndarray) -> np.ndarray:
        return blank_or_noise(thumbnails(images, places[rows].tolist()), usual).numpy()

    is_junk = np.zeros(len(scores), bool)
    if are_blank(order[:rank]).any():
        is_junk[order[: len(order) // 2]] = are_blank(order[: len(order) // 2])
        # Those that score as others do are a kind of image that the model knows.
        is_junk &= (scores < scores[~is_junk].kthvalue(rank).values).numpy()
    if detector == "patches":
        everything = np.ones(len(scores), bool)
        is_bad = stand_out(-scores.numpy(), rows.predicted.numpy(), everything) & ~is_junk
        # Many unusual parts are a second kind of good part.
        if is_bad.sum() < FEWEST_OF_A_KIND or is_bad.mean() <= MOST_STRAYS:
            is_junk |= is_bad
    if detector in _SHORT_TAILED:
        is_junk[~is_junk] = far_below(scores[~is_junk], tpr)
    return is_junk


def far_below(scores: Tensor, tpr: float) -> np.ndarray:
    """A mask of the few, if any, that would set the threshold from beyond a wide gap.

    That is one wider than the range of all the scores above it; for several, twice as wide.
    """
    ascending = scores.sort().values
    gaps, ranges = ascending.diff(), ascending[-1] - ascending[1:]
    counts = torch.arange(1, len(scores))
    may_be_junk = (counts >= rank_or_lowest(len(scores), tpr)) & (counts <= len(scores) / 12 + 1)
    found = counts[may_be_junk & (gaps > counts.clamp(max=2) * ranges) & (ranges > 0)]
    return (scores < ascending[max([0, *found.tolist()])]).numpy()


def blank_or_noise(small: Tensor, usual: Tensor) -> Tensor:
    """Which thumbnails are flat, or without any smoothness, where the `usual` ones are not."""
    variance, roughness = _texture(small)
    usual_variance, usual_roughness = (each.median() for each in _texture(usual))
    is_blank = variance < (usual_variance / 25).clamp(max=4)
    return is_blank | ((roughness > 1.5) & (usual_roughness < 1))


def _texture(small: Tensor) -> tuple[Tensor, Tensor]:
    values = small[:, :, ::4].float()
    grey = values.mean(dim=1)  # JPEG smooths the colours of noise, but not its brightness
    roughness = grey.diff().square().mean(dim=(1, 2)) / grey.var(dim=(1, 2)).clamp(min=1)
    return values.var(dim=(2, 3), correction=0).mean(dim=1), roughness
