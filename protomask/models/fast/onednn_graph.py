"""A recorded pass as a compiled oneDNN graph.

Unlike single operators, that keeps its kernels and its own memory layouts from call to call.
PyTorch offers it only through TorchScript, which is deprecated, so nothing may depend on it.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_SWITCH = threading.Lock()


def onednn_graph(module: nn.Module, example: Tensor) -> Callable[[Tensor], Any]:
    """For input like `example`, and for this thread's number of cores."""
    with _SWITCH:
        was_on = torch.jit.onednn_fusion_enabled()
        torch.jit.enable_onednn_fusion(True)
        try:
            compiled = torch.jit.freeze(torch.jit.trace(module.eval(), example, check_trace=False))
            compiled(example)  # The first call notes the shapes, and the second compiles.
            compiled(example)
        finally:
            torch.jit.enable_onednn_fusion(was_on)
    if "oneDNNFusionGroup" not in str(torch.jit.last_executed_optimized_graph()):
        raise NotImplementedError("This build of PyTorch has no oneDNN graphs.")
    return compiled
