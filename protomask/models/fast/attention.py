"""Attention as two grouped 1 x 1 convolutions, a group for each head of each image.

PyTorch's own attention multiplies with MKL, which runs at half speed on AMD's AVX-512 cores.
oneDNN's convolutions do not. The keys, and then the values, are their weights.
"""

from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, fx

from protomask.models.fast.recording import arguments_of, form_of, name_of

#: With fewer tokens the copies cost more than is gained; with more, the weights leave the cache.
_TOKENS = range(128, 400)
_SCORES_AT_ONCE = 2**19


def replace_attention(graph: fx.Graph) -> None:
    for node in graph.nodes if mkl_is_slow() else ():
        if name_of(node) == "scaled_dot_product_attention" and _is_plain(node):
            scale = arguments_of(node)["scale"]
            scale = form_of(node).shape[-1] ** -0.5 if scale is None else scale
            node.target, node.args, node.kwargs = attention, (*node.args[:3], scale), {}


@cache
def mkl_is_slow() -> bool:
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="ascii") as about:
        is_amd = "AuthenticAMD" in about.read(200)
        return is_amd and torch.backends.cpu.get_cpu_capability() == "AVX512"
    return False


def attention(queries: Tensor, keys: Tensor, values: Tensor, scale: float) -> Tensor:
    """Each is N x heads x tokens x width."""
    count, heads, tokens, width = queries.shape
    result = queries.new_empty(count, tokens, heads, width)
    step = max(_SCORES_AT_ONCE // (heads * tokens**2), 1)
    for start in range(0, count, step):
        part = slice(start, start + step)
        rows = queries[part].permute(2, 0, 1, 3).reshape(tokens, -1, width) * scale
        scores = _by_group(rows, keys[part])
        mixed = _by_group(torch.softmax(scores, -1, out=scores), values[part].mT)
        result[part] = mixed.view(tokens, -1, heads, width).transpose(0, 1)
    return result.transpose(1, 2)


def _by_group(rows: Tensor, weights: Tensor) -> Tensor:
    """Tokens x groups x inputs, through each group's outputs x inputs."""
    tokens, groups, inputs = rows.shape
    maps = rows.reshape(1, 1, tokens, -1).permute(0, 3, 1, 2)
    geometry = [0, 0], [1, 1], [1, 1], groups
    result = torch.ops.mkldnn._convolution_pointwise.default(
        maps, weights.reshape(-1, inputs, 1, 1), None, *geometry, "none", [], ""
    )
    return result.permute(0, 2, 3, 1).view(tokens, groups, -1)


def _is_plain(node: fx.Node) -> bool:
    given, form = arguments_of(node), form_of(node)
    if given["attn_mask"] is not None or given["dropout_p"] or given["is_causal"]:
        return False
    alike = all(form_of(source).shape == form.shape for source in node.all_input_nodes)
    is_usual = form.ndim == 4 and form.transpose(1, 2).is_contiguous()
    return alike and is_usual and form.dtype == torch.float32 and form.shape[2] in _TOKENS
