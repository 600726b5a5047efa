"""The HIMPLoS paper's augmentation (random crop and flip), applied to whole uint8 batches."""

import torch
import torch.nn.functional as F
from torch import Tensor

#: The name of this augmentation, which is the default.
CROP_FLIP = "crop_flip"


def recipe_entry(augment: str) -> dict[str, str]:
    """Return the dict entry that records the augmentation in a checkpoint's training settings.

    The result is `{"augment": augment}`, or an empty dict for the default augmentation. The default
    is omitted so that the settings still compare equal to those of older checkpoints, which have no
    "augment" key.
    """
    return {} if augment == CROP_FLIP else {"augment": augment}


def crop_and_flip(images: Tensor, offsets: Tensor, flips: Tensor, padding: int) -> Tensor:
    """Pad a batch with black, crop each image back to its size, and flip some horizontally.

    `offsets` is N x 2, with the top and left of each crop. `flips` marks the images to flip.
    """
    count, _, height, width = images.shape
    crops = F.pad(images, [padding] * 4).unfold(2, height, 1).unfold(3, width, 1)
    rows = torch.arange(count, device=images.device)
    cropped = crops[rows, :, offsets[:, 0], offsets[:, 1]]
    return torch.cat([cropped, cropped.flip(3)]).index_select(0, rows + count * flips)
