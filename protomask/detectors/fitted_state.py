"""Restoring a fitted detector from stored tensors, so that it need not be fitted again."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from protomask.detectors.base import Detector


def load_fitted_state(
    detector: Detector, tensors: Mapping[str, Tensor], device: torch.device
) -> None:
    """Load the `state_dict` tensors of a fitted detector into a new, unfitted detector.

    PyTorch's `load_state_dict` only fills buffers that already exist, and an unfitted detector has
    not created its buffers yet. This function therefore creates them.
    """
    declared = detector.state_dict(keep_vars=True)
    for key, tensor in tensors.items():
        if isinstance(declared.get(key), nn.Parameter):
            declared[key].data = tensor.to(device)
        else:
            owner, _, buffer = key.rpartition(".")
            detector.get_submodule(owner).register_buffer(buffer, tensor.to(device))
