"""The paper's augmentation, done to a whole uint8 batch on whichever device holds it."""

import torch
import torch.nn.functional as F
from torch import Tensor

#: The name of this augmentation, which is the default.
CROP_FLIP = "crop_flip"


def recipe_entry(augment: str) -> dict[str, str]:
    """Return what a checkpoint's recipe says about a named augmentation.

    The default has no entry, so that it matches the recipes of checkpoints that never had one.
    """
    return {} if augment == CROP_FLIP else {"augment": augment}


def crop_and_flip(images: Tensor, offsets: Tensor, flips: Tensor, padding: int) -> Tensor:
    """Pad with black, crop at each image's (top, left) offset, then mirror the chosen ones."""
    count, _, height, width = images.shape
    crops = F.pad(images, [padding] * 4).unfold(2, height, 1).unfold(3, width, 1)
    rows = torch.arange(count, device=images.device)
    cropped = crops[rows, :, offsets[:, 0], offsets[:, 1]]
    return torch.cat([cropped, cropped.flip(3)]).index_select(0, rows + count * flips)
