"""Finding pictures in a calibration set that do not belong there."""

from collections.abc import Mapping

import torch
from torch import Tensor

from protomask.data.batching import Batch
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import as_pixels, required
from protomask.data.preprocessing.transform import Transform
from protomask.errors import some, warn

_MOST_JUNK = 256


class JunkFinder:
    """Blank or noisy calibration pictures, which drag the threshold down to their own scores."""

    def __init__(self, images: ImageSet, transform: Transform | None) -> None:
        self._images, self._transform = images, transform
        self._in_stream: list[Tensor] = []

    def watch(self, name: str, batch: Batch, scores: Mapping[str, Tensor]) -> None:
        if name == "id" and batch.fleeting is not None:
            self._in_stream.append(looks_like_junk(as_pixels(batch.fleeting, self._transform)))

    def warn(self, scores: Tensor, rank: int) -> None:
        """`rank` is the threshold's, among the `scores`."""
        ascending, order = scores.sort()
        lowest = order[: min(len(order) // 3, _MOST_JUNK)]
        found = lowest[self._junk_among(lowest)] if len(lowest) else lowest
        if len(found) < max(rank / 2, 2) or self._junk_among(order[-16:]).any():
            found = order[: _before_gap(ascending, rank)]
        if len(found):
            name = self._images.name
            warn(
                f"{len(found):,} of the {len(scores):,} calibration images are blank, noise or far "
                f"unlike the rest: {some(map(name, found.sort().values.tolist()), 25)}. They lower "
                "the threshold, so that more such pictures pass. Remove them, unless they belong."
            )

    def _junk_among(self, rows: Tensor) -> Tensor:
        if self._in_stream:
            return torch.cat(self._in_stream).cpu()[rows]
        return looks_like_junk(self._images.load(required(self._transform), rows.tolist()))


def looks_like_junk(pixels: Tensor) -> Tensor:
    """Of uint8 pictures: whether each is flat, or has no likeness between neighbouring pixels."""
    values = pixels[:, :, ::4].float()
    variance = values.var(dim=(2, 3), correction=0).mean(dim=1)
    roughness = values.diff(dim=3).square().mean(dim=(1, 2, 3))
    return (variance < 4) | ((roughness > 1.5 * variance) & (pixels.shape[2] >= 16))


def _before_gap(ascending: Tensor, rank: int) -> int:
    """How many scores lie below a gap that is twice as wide as the range of all above it."""
    for count in range(len(ascending) // 3, max(rank, 3) - 1, -1):
        if ascending[count] - ascending[count - 1] > 2 * (ascending[-1] - ascending[count]) > 0:
            return count
    return 0
