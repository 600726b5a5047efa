"""Decide whether an unmodified model runs faster on a CPU with channels-last input.

With that memory format, oneDNN need not reorder each layer's feature maps, but PyTorch reorders
each layer's weights instead. It pays in deep networks with small kernels, such as DenseNets,
MobileNets and EfficientNets.
"""

from collections.abc import Sequence

import torch
from torch import nn

from protomask.models.extraction.features import Extractor
from protomask.models.hardware import device_of
from protomask.models.passes import MODEL_ERRORS, close, probe_images

_FEWEST_CONVOLUTIONS, _MOST_WEIGHTS_EACH = 20, 2**15


@torch.no_grad()
def gains_by_channels_last(extractor: Extractor, shape: Sequence[int]) -> bool:
    """Decide whether the model should get its input in channels-last memory format, for speed.

    Return True if both of these hold:

    - The model runs on a CPU and has many small convolutions, which is when the format is faster.
    - The model gives the same features in both formats, on test images of `shape`.
    """
    model = extractor.model
    weights = [part.weight for part in model.modules() if isinstance(part, nn.Conv2d)]
    if len(shape) != 3 or len(weights) < _FEWEST_CONVOLUTIONS or device_of(model).type != "cpu":
        return False
    reordered = [w for w in weights if not w.is_contiguous(memory_format=torch.channels_last)]
    if sum(weight.numel() for weight in reordered) > _MOST_WEIGHTS_EACH * len(weights):
        return False
    try:
        expected = extractor(probe := probe_images(shape)).pooled
        found = extractor(probe.contiguous(memory_format=torch.channels_last)).pooled
    except MODEL_ERRORS:
        return False
    return close(found, expected, 1e-5) and not extractor.needs_standard_layout
