"""Finding pictures in a calibration set that do not belong there."""

from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.splits.likeness import thumbnails
from protomask.errors import some, warn

_MOST_JUNK = 256


def warn_of_junk(images: ImageSet, scores: Tensor, rank: int) -> None:
    """Blank or noisy calibration pictures drag the threshold, of that `rank`, down to their own."""

    def junk_among(rows: Tensor) -> Tensor:
        return looks_like_junk(thumbnails(images, rows.tolist()))

    ascending, order = scores.sort()
    lowest = order[: min(len(order) // 3, _MOST_JUNK)]
    found = lowest[junk_among(lowest)]
    if len(found) < max(rank / 2, 2) or junk_among(order[-16:]).any():
        found = order[: _before_gap(ascending, rank)]
    if len(found):
        warn(
            f"{len(found):,} of the {len(scores):,} calibration images are blank, noise or far "
            f"unlike the rest: {some(map(images.name, sorted(found.tolist())), 25)}. They lower "
            "the threshold, so that more such pictures pass. Remove them, unless they belong."
        )


def looks_like_junk(pixels: Tensor) -> Tensor:
    """Of uint8 pictures: whether each is flat, or has no likeness between neighbouring pixels."""
    values = pixels[:, :, ::4].float()
    variance = values.var(dim=(2, 3), correction=0).mean(dim=1)
    grey = values.mean(dim=1)  # JPEG smooths the colours of noise, but not its brightness
    roughness = grey.diff().square().mean(dim=(1, 2))
    return (variance < 4) | (roughness > 1.5 * grey.var(dim=(1, 2), correction=0))


def _before_gap(ascending: Tensor, rank: int) -> int:
    """How many scores lie below a gap that is twice as wide as the range of all above it."""
    for count in range(len(ascending) // 3, max(rank, 3) - 1, -1):
        if ascending[count] - ascending[count - 1] > 2 * (ascending[-1] - ascending[count]) > 0:
            return count
    return 0
