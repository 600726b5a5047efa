"""Attention spelt out as the steps that a oneDNN graph joins into one kernel.

PyTorch's own kernel multiplies with MKL, which runs at half speed on AMD's cores.
"""

import torch
from torch import Tensor, fx

from protomask.models.fast.recording import arguments_of, form_of, name_of

#: The steps may hold a head's scores whole, which PyTorch's kernel never does.
_MOST_TOKENS = 640


def spell_out_attention(graph: fx.Graph) -> None:
    for node in graph.nodes:
        if name_of(node) == "scaled_dot_product_attention" and is_plain_attention(node):
            scale = arguments_of(node)["scale"]
            divisor = form_of(node).shape[-1] ** 0.5 if scale is None else 1 / scale
            node.target, node.args, node.kwargs = _attention, (*node.args[:3], divisor), {}


def _attention(queries: Tensor, keys: Tensor, values: Tensor, divisor: float) -> Tensor:
    scores = queries @ keys.transpose(-1, -2) / divisor
    mixed = scores.softmax(-1) @ values
    return mixed.permute(0, 2, 1, 3).contiguous().transpose(1, 2)  # PyTorch's layout


def is_plain_attention(node: fx.Node) -> bool:
    """With no mask, as in a ViT."""
    given, form = arguments_of(node), form_of(node)
    if given["attn_mask"] is not None or given["dropout_p"] or given["is_causal"]:
        return False
    shapes = [form_of(source).shape for source in node.all_input_nodes]
    is_usual = form.ndim == 4 and form.dtype == torch.float32
    return is_usual and shapes == 3 * [form.shape] and form.shape[2] <= _MOST_TOKENS
