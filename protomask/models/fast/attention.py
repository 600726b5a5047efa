"""Attention as one oneDNN kernel. PyTorch's own multiplies with MKL, which is slow on AMD."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, fx, nn

from protomask.models.fast.onednn_graph import onednn_graph
from protomask.models.fast.recording import arguments_of, form_of, name_of

#: This kernel may hold a head's scores whole, which PyTorch's own never does.
_MOST_TOKENS = 640


def replace_attention(graph: fx.Graph) -> None:
    kernel_for = cache(_kernel)  # the blocks of a transformer share one
    for node in graph.nodes:
        if name_of(node) == "scaled_dot_product_attention" and _is_plain(node):
            shape, scale = form_of(node).shape, arguments_of(node)["scale"]
            strides = tuple(form_of(source).stride() for source in node.all_input_nodes)
            kernel = kernel_for(shape, strides, shape[-1] ** -0.5 if scale is None else scale)
            if kernel:
                node.target, node.args, node.kwargs = kernel, node.args[:3], {}


class _Attention(nn.Module):
    """Written as oneDNN's pattern has it."""

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.divisor = 1 / scale

    def forward(self, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        scores = queries @ keys.transpose(-1, -2) / self.divisor
        return scores.softmax(-1) @ values


def _kernel(
    shape: torch.Size, strides: tuple[tuple[int, ...], ...], scale: float
) -> Callable[..., Tensor] | None:
    example = (torch.empty_strided(shape, stride).zero_() for stride in strides)
    compiled = onednn_graph(_Attention(scale), *example)

    def attention(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        assert compiled is not None
        return compiled(queries, keys, values).transpose(1, 2).contiguous().transpose(1, 2)

    return None if compiled is None else attention


def _is_plain(node: fx.Node) -> bool:
    given, form = arguments_of(node), form_of(node)
    if given["attn_mask"] is not None or given["dropout_p"] or given["is_causal"]:
        return False
    shapes = [form_of(source).shape for source in node.all_input_nodes]
    is_usual = form.ndim == 4 and form.transpose(1, 2).is_contiguous()
    is_exact = form.dtype == torch.float32
    return shapes == 3 * [form.shape] and is_usual and is_exact and form.shape[2] <= _MOST_TOKENS
