"""Rewriting a recorded pass with oneDNN's fused kernels.

A convolution or a linear layer gets its weights packed, and takes in the BatchNorm, the residual
sum and the activation that follow it. These are the operators that torch.compile would call,
without its minutes of compiling.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

from protomask.models.fast import winograd
from protomask.models.fast.recording import arguments_of, form_of, name_of

#: From an operator's name and arguments to oneDNN's name, scalars and algorithm.
_ACTIVATIONS: dict[str, Any] = {
    "relu": lambda: ("relu", [], ""),
    "relu6": lambda: ("hardtanh", [0.0, 6.0], ""),
    "hardtanh": lambda min_val=-1.0, max_val=1.0: ("hardtanh", [min_val, max_val], ""),
    "silu": lambda: ("swish", [], ""),
    "hardswish": lambda: ("hardswish", [], ""),
    "sigmoid": lambda: ("sigmoid", [], ""),
    "gelu": lambda approximate="none": ("gelu", [], approximate),
}
_NO_ACTIVATION: tuple[str, list[float], str] = ("none", [], "")


def fuse(graph: fx.Graph) -> None:
    """In place. The result is for the shapes that were recorded."""
    for node in list(graph.nodes):
        if name_of(node) in ("conv2d", "linear"):
            _fuse(graph, node)
    for node in list(graph.nodes):
        if node.op == "get_attr" and not node.users:
            graph.erase_node(node)


def winograd_share(graph: fx.Graph) -> float:
    """Of the convolutions, those that `fuse` would give to Winograd's method."""
    suited = [_suits_winograd(node) for node in graph.nodes if name_of(node) == "conv2d"]
    return sum(suited) / max(len(suited), 1)


def _suits_winograd(node: fx.Node) -> bool:
    given = arguments_of(node)
    if not isinstance(given["weight"], Tensor):
        return False
    return winograd.suits(given["weight"], _geometry(given), form_of(node.all_input_nodes[0]).shape)


def _geometry(given: dict[str, Any]) -> tuple[Any, ...]:
    sides = [(2 * list(given[key]))[:2] for key in ("padding", "stride", "dilation")]
    return (*sides, given["groups"])


def _fuse(graph: fx.Graph, node: fx.Node) -> None:
    given = arguments_of(node)
    weight, bias, source = given["weight"], given["bias"], given["input"]
    if not (isinstance(weight, Tensor) and isinstance(bias, Tensor | None)):
        return  # they are computed in the pass
    if not isinstance(source, fx.Node) or weight.dtype != torch.float32 or form_of(source).ndim < 2:
        return
    is_conv, chain, residual, activation = weight.ndim == 4, [node], None, _NO_ACTIVATION
    user = _only_user(node)
    if is_conv and user and name_of(user) == "batch_norm":
        norm = arguments_of(user)
        if not norm["training"] and sum(isinstance(v, fx.Node) for v in norm.values()) == 1:
            weight, bias = _folded(weight, bias, norm)
            chain.append(user)
    user = _only_user(chain[-1])
    if user and name_of(user) == "add":
        residual = _other_term(user, chain[-1])
        chain += [user] * (residual is not None)
    user = _only_user(chain[-1])
    allowed = _ACTIVATIONS if residual is None else ["relu"] * is_conv
    if user and name_of(user) in allowed:
        activation = _ACTIVATIONS[name_of(user)](*user.args[1:], **user.kwargs)
        chain.append(user)

    if is_conv:
        kernel = _convolution(weight, bias, given, form_of(source).shape, activation)
    else:
        kernel = _linear(weight, bias, form_of(source).shape, activation)
    with graph.inserting_before(chain[-1]):
        replacement = graph.call_function(kernel, (source, residual))
    replacement.meta = chain[-1].meta
    chain[-1].replace_all_uses_with(replacement)
    for old in reversed(chain):
        graph.erase_node(old)


def _convolution(
    weight: Tensor, bias: Any, given: dict[str, Any], shape: torch.Size, activation: Any
) -> Callable[..., Tensor]:
    geometry, operators = _geometry(given), torch.ops.mkldnn
    if activation[0] in ("none", "relu") and winograd.suits(weight, geometry, shape):
        return winograd.convolution(weight, bias, shape, activation[0] == "relu")
    packed = operators._reorder_convolution_weight(weight, *geometry, list(shape))

    def convolution(maps: Tensor, residual: Tensor | None) -> Tensor:
        if residual is None:
            return operators._convolution_pointwise.default(
                maps, packed, bias, *geometry, *activation
            )
        after = "relu" if activation[0] == "relu" else None
        return operators._convolution_pointwise.binary(
            maps, residual, packed, bias, *geometry, "add", None, after, [], None
        )

    return convolution


def _linear(weight: Tensor, bias: Any, shape: torch.Size, activation: Any) -> Callable[..., Tensor]:
    operators = torch.ops.mkldnn
    packed = operators._reorder_linear_weight(weight, shape[:-1].numel())

    def linear(rows: Tensor, residual: Tensor | None) -> Tensor:
        if residual is None:
            return operators._linear_pointwise.default(rows, packed, bias, *activation)
        return operators._linear_pointwise.binary(rows, residual, packed, bias, "add")

    return linear


def _folded(weight: Tensor, bias: Tensor | None, norm: dict[str, Any]) -> tuple[Tensor, Tensor]:
    scale = (norm["running_var"].double() + norm["eps"]).rsqrt()
    scale = scale if norm["weight"] is None else scale * norm["weight"]
    shift = scale * ((0 if bias is None else bias) - norm["running_mean"].double())
    shift = shift if norm["bias"] is None else shift + norm["bias"]
    return weight * scale.float()[:, None, None, None], shift.float()


def _other_term(addition: fx.Node, term: fx.Node) -> fx.Node | None:
    """The second of two tensors of one shape and layout, unless the sum overwrites it."""
    others = [argument for argument in addition.args if argument is not term]
    if addition.kwargs or len(others) != 1 or not isinstance(others[0], fx.Node):
        return None
    overwrites = str(addition.target).startswith("aten.add_") and addition.args[0] is not term
    return others[0] if _alike(term, others[0]) and not overwrites else None


def _alike(one: fx.Node, other: fx.Node) -> bool:
    ours, theirs = form_of(one), form_of(other)
    return (ours.shape, ours.dtype, ours.stride()) == (theirs.shape, theirs.dtype, theirs.stride())


def _only_user(node: fx.Node) -> fx.Node | None:
    return next(iter(node.users)) if len(node.users) == 1 else None
