"""Drawing an anomaly map over its image."""

import numpy as np
from PIL import Image
from scipy import ndimage

#: The tint is transparent at the first of these multiples of the threshold, and strongest at the
#: second.
_CLEAR, _FULL = 0.8, 1.2


def overlay(image: Image.Image, values: np.ndarray, limit: float, is_ood: bool) -> Image.Image:
    """Draw an anomaly map over an image as a coloured tint, and return the new image.

    `values` is the anomaly map, resized to match the image. Higher values are more anomalous, and
    values above `limit` count as a defect. If the image was rejected (`is_ood`), the regions that
    reach `limit` are also outlined.
    """
    heat = ((values / max(limit, 1e-6) - _CLEAR) / (_FULL - _CLEAR)).clip(0, 1)
    colours = np.full((*heat.shape, 4), (255, 0, 170, 0), np.uint8)
    colours[..., 3] = 115 * heat
    if is_ood:
        line = max(round(values.size**0.5 / 224), 1)
        inside = values >= min(limit, values.max())
        wider = ndimage.maximum_filter(inside, 10 * line + 1)
        colours[wider & ~ndimage.minimum_filter(wider, 4 * line + 1, mode="constant")] = (
            0,
            110,
            255,
            255,
        )
    return Image.alpha_composite(image.convert("RGBA"), Image.fromarray(colours)).convert("RGB")
