"""Whether a model as it is runs faster when the images' channels come last in memory.

oneDNN then need not reorder each layer's maps. But PyTorch reorders each layer's weights instead,
so it pays in deep networks with small kernels: DenseNets, MobileNets, EfficientNets.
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
    """It must also give the same features on the probe."""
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
