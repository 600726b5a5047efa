"""A piece of a pass as a compiled oneDNN graph.

Unlike single operators, that keeps its kernels and its own memory layouts from call to call.
PyTorch offers it only through TorchScript, which is deprecated, so nothing may depend on it.
"""

import copy
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, fx

from protomask.models.fast.attention import spell_out_attention
from protomask.models.fast.recording import runnable
from protomask.models.passes import same

Piece = Callable[[Tensor], tuple[Tensor, ...]]
_SWITCH = threading.Lock()


def onednn_graph(graph: fx.Graph, example: Tensor) -> Piece | None:
    """For input like `example`, and this thread's number of cores. None unless it passes a trial.

    It usually takes half the plain time. But for some mixes of layouts it has only slow reference
    kernels, and it can misread a step that is in place.
    """
    with suppress(Exception):
        spelt_out = copy.deepcopy(graph)
        spell_out_attention(spelt_out)
        plain = runnable(spelt_out).eval()
        compiled = _compiled(plain, example)
        expected, plain_time = _timed(plain, example)
        for _ in range(2):
            found, taken = _timed(compiled, example)
            if taken < plain_time and all(map(same, found, expected)):
                return compiled
    return None


def _compiled(module: fx.GraphModule, example: Tensor) -> Piece:
    with _SWITCH:
        was_on = torch.jit.onednn_fusion_enabled()
        torch.jit.enable_onednn_fusion(True)
        try:
            compiled = torch.jit.freeze(torch.jit.trace(module, example, check_trace=False))
            compiled(example)  # The first call notes the shapes, and the second compiles.
            compiled(example)
        finally:
            torch.jit.enable_onednn_fusion(was_on)
    if "oneDNNFusionGroup" not in str(torch.jit.last_executed_optimized_graph()):
        raise NotImplementedError("This build of PyTorch has no oneDNN graphs.")
    return compiled


def _timed(piece: Piece, example: Tensor) -> tuple[Any, float]:
    start = time.perf_counter()
    return piece(example), time.perf_counter() - start
