"""A transformer whose head reads one token need not finish its last block for the others."""

import torch
from torch import fx

from protomask.models.fast.recording import arguments_of, form_of, name_of

_BY_TOKEN = ("linear", "layer_norm", "add", "mul", "gelu", "relu", "silu", "clone")


def drop_unread_tokens(graph: fx.Graph) -> bool:
    """Whether there were any. The nodes' forms are then out of date."""
    selections = [node for node in graph.nodes if name_of(node) == "select"]
    of_token = [node for node in selections if node.args[1] == 1 and form_of(node).ndim == 2]
    return any(_narrow(graph, node) for node in of_token)


def _narrow(graph: fx.Graph, selection: fx.Node) -> bool:
    tokens = form_of(selection.all_input_nodes[0]).shape[1]
    index = arguments_of(selection)["index"] % tokens
    narrowed = {selection}
    for node in reversed(graph.nodes):
        if node.users and narrowed.issuperset(node.users) and _acts_by_token(node, tokens):
            narrowed.add(node)
    if len(narrowed) == 1:
        return False
    for node in narrowed - {selection}:
        is_sum_or_product = name_of(node) in ("add", "mul")
        for source in node.all_input_nodes[: 2 if is_sum_or_product else 1]:
            if source not in narrowed and form_of(source).shape[-2:-1] == (tokens,):
                with graph.inserting_before(node):
                    one = graph.call_function(
                        torch.ops.aten.narrow_copy.default, (source, -2, index, 1)
                    )
                node.replace_input_with(source, one)
    selection.update_arg(2, 0)
    return True


def _acts_by_token(node: fx.Node, tokens: int) -> bool:
    if name_of(node) not in _BY_TOKEN or form_of(node).shape[1:-1] != (tokens,):
        return False
    if name_of(node) == "layer_norm":
        return len(arguments_of(node)["normalized_shape"]) == 1
    return not node.target._schema.is_mutable  # type: ignore[union-attr]
