"""A recorded pass as a compiled oneDNN graph.

Unlike single operators, that keeps its kernels and its own memory layouts from call to call.
PyTorch offers it only through TorchScript, which is deprecated, so nothing may depend on it.

It can crash the process: it did on Twins' strided windows, where a tensor in oneDNN's own layout
reached one of PyTorch's operators, and on a ViT with a batch of one. So it gets only passes of
usual operators on dense batches, and always the very strides of its example.
"""

import operator
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn

from protomask.models.fast.attention import is_plain_attention
from protomask.models.fast.recording import form_of, name_of

_SWITCH = threading.Lock()
#: What oneDNN may take over.
_KERNELS = {"conv2d", "linear", "batch_norm", "layer_norm", "max_pool2d", "avg_pool2d"}
_KERNELS |= {"relu", "relu6", "hardtanh", "hardswish", "hardsigmoid", "sigmoid", "silu", "gelu"}
_KERNELS |= {"add", "mul", "square", "sqrt"}
#: What PyTorch keeps for itself.
_OTHERS = {"adaptive_avg_pool2d", "mean", "amax", "sub", "pad", "stack", "to"}
_OTHERS |= {"view", "reshape", "flatten", "permute", "transpose", "expand"}
_OTHERS |= {"select", "slice", "narrow_copy", "unbind"}


def suits_a_graph(graph: fx.Graph) -> bool:
    return all(_is_usual(node) for node in graph.nodes if node.op == "call_function")


def _is_usual(node: fx.Node) -> bool:
    name, form = name_of(node), form_of(node)
    if name == "scaled_dot_product_attention":
        return is_plain_attention(node)
    if name == "cat":  # of tokens; that of maps is slower than PyTorch's
        return form.ndim < 4 and form.is_contiguous()
    if name in _KERNELS:
        given = [form_of(source) for source in node.all_input_nodes if source.op != "get_attr"]
        return all(map(_is_dense, [form, *given]))
    return name in _OTHERS or node.target is operator.getitem


def _is_dense(form: Tensor) -> bool:
    """Stricter than `is_contiguous`, which takes any stride along a side of 1."""
    if form.dtype != torch.float32 or not 2 <= form.ndim <= 4 or len(form) < 2:
        return False
    layouts = [torch.channels_last] if form.ndim == 4 else [torch.contiguous_format]
    layouts += [torch.contiguous_format] * (form.shape[2:] == (1, 1))
    return any(
        form.stride() == torch.empty_like(form, memory_format=layout).stride() for layout in layouts
    )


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
    return lambda images: compiled(torch.empty_like(example).copy_(images))
