"""Evaluating a defect detector on test images, and on their ground-truth masks if there are any."""

import math
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from scipy.ndimage import maximum_filter
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import is_image_name, read_image
from protomask.detectors.methods.patches import enlarged
from protomask.engine.embedding import Embedded
from protomask.evaluation.metrics import ood_metrics
from protomask.reports.text import percent

#: Anomaly maps and masks are compared at this size, so that every image has the same weight.
_GRID = (112, 112)
#: If a mask's highest grey level is below this, its values are class numbers such as 0, 1 and 2.
_FAINTEST_PAINT = 32
#: JPEG artefacts stay within one block of 16 pixels around the edge that causes them.
_NOISE_WINDOW = 2 * 16 + 1


def tested_text(good: Embedded, bad: Embedded) -> str:
    """Return text that reports how well the detector separates good from defective test images.

    The text gives the image-level AUROC. If the defective images have ground-truth masks, it also
    gives the pixel-level AUROC and average precision.
    """
    assert good.maps is not None and bad.maps is not None
    good_scores = -good.maps.amax(dim=(1, 2))
    bad_scores = -bad.maps.amax(dim=(1, 2))
    text = f"AUROC of the test images: {percent(ood_metrics(good_scores, bad_scores).auroc)}."

    masks = {}
    for index in range(len(bad)):
        files = _mask_files(bad.images, index)
        flaws = [flawed_pixels(np.array(read_image(file)).max(axis=2)) for file in files]
        for file, flaw in zip(files, flaws, strict=True):
            if not _has_aspect_of(flaw, bad.images.image(index)):
                problem = f"the mask {file.name} has another shape than its image"
                return f"{text} Pixels are not measured: {problem}."
        if flaws:
            masks[index] = torch.stack([_on_grid(flaw) for flaw in flaws]).any(dim=0)
    if not any(mask.any() for mask in masks.values()):
        return text
    if np.median([mask.float().mean() for mask in masks.values()]) > 0.5:
        return (
            f"{text} Pixels are not measured: most masks mark over half of their image. A mask "
            "must be opaque, and black wherever there is no flaw."
        )

    maps = enlarged(torch.cat([good.maps, bad.maps[list(masks)]]), _GRID)
    no_flaws = torch.zeros(len(good), *_GRID, dtype=torch.bool)
    is_flaw = torch.cat([no_flaws, torch.stack(list(masks.values()))])
    metrics = ood_metrics(-maps[~is_flaw], -maps[is_flaw])
    return (
        f"{text} Of their pixels, with {len(masks):,} masks: AUROC {percent(metrics.auroc)}, "
        f"average precision {percent(metrics.aupr_out)}."
    )


def _mask_files(images: ImageSet, index: int) -> list[Path]:
    """Return the paths of an image's ground-truth defect masks, or [] if it has none.

    For the image `test/scratch/001.png`, the masks are looked up in `ground_truth/scratch/`. Three
    layouts are recognised:

    - a folder `001` with one mask per defect, as in the MVTec LOCO dataset
    - the file `001_mask.png`, as in the MVTec AD dataset
    - the file `001.png`, as in other datasets
    """
    file = images.source(index)
    if not isinstance(file, Path):
        return []
    folder = file.parent / "../../ground_truth" / file.parent.name
    if not folder.is_dir():
        return []
    if (folder / file.stem).is_dir():
        return sorted(filter(is_image_name, (folder / file.stem).iterdir()))
    for stem in (f"{file.stem}_mask", file.stem):
        found = [path for path in folder.iterdir() if path.stem == stem and is_image_name(path)]
        if found:
            return sorted(found)
    return []


def _has_aspect_of(mask: np.ndarray, image: Image.Image) -> bool:
    height, width = mask.shape
    return math.isclose(width / height, image.width / image.height, rel_tol=0.05)


def _on_grid(is_flaw: np.ndarray) -> Tensor:
    """Resize a boolean defect mask to 112 x 112. A cell is true if any of its pixels is true."""
    return F.adaptive_max_pool2d(torch.from_numpy(is_flaw)[None].float(), _GRID)[0] > 0


def flawed_pixels(levels: np.ndarray) -> np.ndarray:
    """Convert the grey levels of a ground-truth mask into a boolean mask of the defective pixels.

    A mask that was once saved as JPEG has faint noise around each defect. So a pixel counts only if
    it is over half as bright as the brightest pixel nearby.
    """
    if levels.max() < _FAINTEST_PAINT:
        return levels > 0
    brightest_nearby = maximum_filter(levels, _NOISE_WINDOW)
    return (levels > brightest_nearby / 2) & (brightest_nearby >= _FAINTEST_PAINT)
