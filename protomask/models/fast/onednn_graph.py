"""A piece of a pass as a compiled oneDNN graph.

Unlike single operators, that keeps its kernels and its own memory layouts from call to call.
PyTorch offers it only through TorchScript, which is deprecated, so nothing may depend on it.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_SWITCH = threading.Lock()


def onednn_graph(module: nn.Module, *example: Tensor) -> Callable[..., Any] | None:
    """For input of that shape and layout, and this thread's number of cores. None if it fails."""
    try:
        with _SWITCH:
            was_on = torch.jit.onednn_fusion_enabled()
            torch.jit.enable_onednn_fusion(True)
            try:
                traced = torch.jit.trace(module.eval(), example, check_trace=False, strict=False)
                compiled = torch.jit.freeze(traced)
                compiled(*example)  # The first call notes the shapes, and the second compiles.
                compiled(*example)
            finally:
                torch.jit.enable_onednn_fusion(was_on)
        is_fused = "oneDNNFusionGroup" in str(torch.jit.last_executed_optimized_graph())
    except Exception:
        return None
    return compiled if is_fused else None
