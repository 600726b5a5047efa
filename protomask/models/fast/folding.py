"""Folding each BatchNorm into the convolution before it, for any model that can be traced."""

import copy
from collections import Counter
from collections.abc import Collection

import torch
from torch import fx, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval


def folded_copy(model: nn.Module, spared: Collection[str]) -> nn.Module:
    """A frozen channels-last copy with the same module names. `spared` outputs stay as they are."""
    copied = copy.deepcopy(model).eval().requires_grad_(False)
    for conv, norm in _pairs(copied):
        if conv not in spared:
            fused = fuse_conv_bn_eval(copied.get_submodule(conv), copied.get_submodule(norm))  # type: ignore[type-var, arg-type]
            copied.set_submodule(conv, fused.requires_grad_(False))
            copied.set_submodule(norm, nn.Identity())
    return copied.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _pairs(model: nn.Module) -> list[tuple[str, str]]:
    try:
        nodes = [node for node in fx.Tracer().trace(model).nodes if node.op == "call_module"]
    except Exception:  # control flow on tensors; such a model is merely not folded
        return []
    uses = Counter(node.target for node in nodes)
    kinds = {
        node: type(model.get_submodule(node.target)) for node in nodes if uses[node.target] == 1
    }
    return [
        (str(node.target), str(user.target))
        for node in nodes
        for user in node.users
        if (kinds.get(node), kinds.get(user), len(node.users)) == (nn.Conv2d, nn.BatchNorm2d, 1)
        and getattr(model.get_submodule(user.target), "track_running_stats", False)
    ]
