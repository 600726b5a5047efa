"""Any model's pass on a CPU, recorded once and replayed in its fastest form.

Early layers have large maps, which stay in the cache only if images go through one by one. Late
layers have large weights and short kernels, which pay only over several images. So the pass is
recorded at both sizes, and the start of one recording is joined to the end of the other.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, fx

from protomask.models.fast.attention import plain_attention
from protomask.models.fast.class_token import drop_unread_tokens
from protomask.models.fast.fusing import fuse
from protomask.models.fast.onednn_graph import Piece, onednn_graph
from protomask.models.fast.recording import form_of, name_of, record, runnable

#: A convolution that gives more bytes an image belongs to the early layers.
_LARGE_MAP = 2**20


def replayed(function: Piece, example: Tensor) -> Piece:
    """`function`, for input like `example`. It raises if that branches on a tensor's values."""
    whole = record(function, example)
    cut = _cut(whole, len(example))
    single = record(function, example[:1]) if cut else None
    if single is None or [n.target for n in single.nodes] != [n.target for n in whole.nodes]:
        drop_unread_tokens(whole)
        return _as_graph(whole, example) if plain_attention(whole) else _fused(whole)
    early, late = _as_graph(_start(single, cut), example[:1]), _fused(_end(whole, cut))

    def in_stages(images: Tensor) -> tuple[Tensor, ...]:
        parts = [early(image) for image in images.split(1)]
        return late(*map(torch.cat, zip(*parts, strict=True)))

    return in_stages


def _as_graph(graph: fx.Graph, example: Tensor) -> Piece:
    """Only for large maps and for attention. Elsewhere it gains less than its making costs."""
    compiled = onednn_graph(graph, example)
    return _fused(graph) if compiled is None else compiled


def _fused(graph: fx.Graph) -> Callable[..., tuple[Tensor, ...]]:
    fuse(graph)
    return runnable(graph).forward


def _cut(graph: fx.Graph, count: int) -> int:
    """The node before which least is handed on, soon after the last large map; or else 0."""
    nodes = list(graph.nodes)
    large = [
        at
        for at, node in enumerate(nodes)
        if name_of(node) == "conv2d" and form_of(node).nbytes > count * _LARGE_MAP
    ]
    sizes = {}
    for at in range(large[-1] + 1, len(nodes)) if large else ():
        if _starts_layer(nodes, at):
            handed = _handed(nodes, at)
            if all(_can_be_joined(form_of(node), count) for node in handed):
                sizes[at] = sum(form_of(node).nbytes for node in handed)
            if len(sizes) == 6:
                break
    return min(sizes, key=sizes.__getitem__, default=0)


def _starts_layer(nodes: Sequence[fx.Node], at: int) -> bool:
    """A layer's weights stand right before it. A cut elsewhere would part what can be fused."""
    is_first = nodes[at].op == "get_attr" and nodes[at - 1].op != "get_attr"
    return is_first and any(name_of(user) in ("conv2d", "linear") for user in nodes[at].users)


def _can_be_joined(form: Tensor, count: int) -> bool:
    """Whether torch.cat of single images gives this shape and layout."""
    is_dense = form.is_contiguous() or form.is_contiguous(memory_format=torch.channels_last)
    return form.shape[:1] == (count,) and is_dense


def _handed(nodes: Sequence[fx.Node], cut: int) -> list[fx.Node]:
    later = set(nodes[cut:])
    return [node for node in nodes[:cut] if not later.isdisjoint(node.users)]


def _start(graph: fx.Graph, cut: int) -> fx.Graph:
    nodes, start = list(graph.nodes), fx.Graph()
    copies: dict[fx.Node, fx.Node] = {}
    for node in nodes[:cut]:
        copies[node] = start.node_copy(node, copies.__getitem__)
    start.output(tuple(copies[node] for node in _handed(nodes, cut)))
    return start


def _end(graph: fx.Graph, cut: int) -> fx.Graph:
    nodes, end = list(graph.nodes), fx.Graph()
    copies = {node: end.placeholder(node.name) for node in _handed(nodes, cut)}
    for node, copy in copies.items():
        copy.meta["form"] = form_of(node)
    for node in nodes[cut:]:
        copies[node] = end.node_copy(node, copies.__getitem__)
    return end
