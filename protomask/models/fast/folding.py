"""Folding each BatchNorm into the convolution before it."""

import copy
from collections import Counter
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from protomask.models.extraction.layout import Layout
from protomask.models.fast.operations import Operations
from protomask.models.passes import watch


def folded_copy(model: nn.Module, layout: Layout, probe: Tensor) -> nn.Module:
    """Copy the model, and fold each BatchNorm of the copy into the convolution before it.

    The copy is frozen, and keeps the model's module names.

    Args:
        model: The model to copy.
        layout: The modules from which features are read. They are left unfolded, because folding
            would change their outputs.
        probe: An example batch, which is run to find out which convolution feeds each BatchNorm.
    """
    folded: Any = copy.deepcopy(model).eval().requires_grad_(False)
    if not any(type(layer) is nn.BatchNorm2d for layer in folded.modules()):
        return folded  # There is nothing to fold, and tracing a transformer takes a gigabyte.
    with Operations() as operations:
        seen = watch(folded, probe)
    if operations.branches:
        return folded  # Other inputs could take another branch than the example batch.
    calls = Counter(name for name, _ in seen.inputs)
    spared = {name for name, _ in layout.stages} | set(layout.head.modules)
    once = {name: folded.get_submodule(name) for name in calls.keys() - spared if calls[name] == 1}
    convolution_of = {seen.outputs[n, 0]: n for n in once if type(once[n]) is nn.Conv2d}
    for name, norm in once.items():
        maps = seen.inputs[name, 0]
        is_foldable = type(norm) is nn.BatchNorm2d and norm.track_running_stats
        if is_foldable and maps in convolution_of and operations.uses.get(maps) == 1:
            fused = fuse_conv_bn_eval(once[convolution_of[maps]], norm)
            folded.set_submodule(convolution_of[maps], fused.requires_grad_(False))
            folded.set_submodule(name, nn.Identity())
    return folded
