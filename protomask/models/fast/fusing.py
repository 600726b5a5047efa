"""Any model's pass on a CPU, recorded once and replayed with oneDNN's fused kernels.

A convolution or a linear layer gets its weights packed, and takes in the BatchNorm, the residual
sum and the activation that follow it. These are the operators that torch.compile would call,
without its minutes of compiling. The recording holds for one shape of input.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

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


def fused(function: Callable[[Tensor], Any], example: Tensor) -> Callable[[Tensor], Any]:
    """`function`, for input like `example`. It raises if that branches on a tensor's values."""
    recorded = make_fx(function, pre_dispatch=True)(example)
    for node in list(recorded.graph.nodes):
        if _name(node) == "dropout" and not node.args[2]:
            node.replace_all_uses_with(node.args[0])
            recorded.graph.erase_node(node)
    for node in list(recorded.graph.nodes):
        if _name(node) in ("conv2d", "linear"):
            _fuse(recorded, node)
    recorded.recompile()
    return recorded


def _fuse(recorded: fx.GraphModule, node: fx.Node) -> None:
    given = _arguments(recorded, node)
    weight, bias, source = given["weight"], given["bias"], given["input"]
    if not (isinstance(weight, Tensor) and isinstance(bias, Tensor | None)):
        return  # they are computed in the pass
    if not isinstance(source, fx.Node) or weight.dtype != torch.float32 or len(_shape(source)) < 2:
        return
    is_conv, chain, residual, activation = weight.ndim == 4, [node], None, _NO_ACTIVATION
    user = _only_user(node)
    if is_conv and user and _name(user) == "batch_norm":
        norm = _arguments(recorded, user)
        if not norm["training"] and sum(isinstance(v, fx.Node) for v in norm.values()) == 1:
            weight, bias = _folded(weight, bias, norm)
            chain.append(user)
    user = _only_user(chain[-1])
    if user and _name(user) == "add":
        residual = _other_term(user, chain[-1])
        chain += [user] * (residual is not None)
    user = _only_user(chain[-1])
    allowed = _ACTIVATIONS if residual is None else ["relu"] * is_conv
    if user and _name(user) in allowed:
        activation = _ACTIVATIONS[_name(user)](*user.args[1:], **user.kwargs)
        chain.append(user)

    if is_conv:
        kernel = _convolution(weight, bias, given, _shape(source), activation)
    else:
        kernel = _linear(weight, bias, _shape(source), activation)
    with recorded.graph.inserting_before(chain[-1]):
        replacement = recorded.graph.call_function(kernel, (source, residual))
    replacement.meta = chain[-1].meta
    chain[-1].replace_all_uses_with(replacement)
    for old in reversed(chain):
        recorded.graph.erase_node(old)


def _convolution(
    weight: Tensor, bias: Any, given: dict[str, Any], shape: torch.Size, activation: Any
) -> Callable[..., Tensor]:
    sides = [(2 * list(given[key]))[:2] for key in ("padding", "stride", "dilation")]
    geometry, operators = (*sides, given["groups"]), torch.ops.mkldnn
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
    return (weight * scale[:, None, None, None]).float(), shift.float()


def _other_term(addition: fx.Node, term: fx.Node) -> fx.Node | None:
    """The second of two tensors of one shape and layout, unless the sum overwrites it."""
    others = [argument for argument in addition.args if argument is not term]
    if addition.kwargs or len(others) != 1 or not isinstance(others[0], fx.Node):
        return None
    overwrites = str(addition.target).startswith("aten.add_") and addition.args[0] is not term
    ours, theirs = term.meta["val"], others[0].meta["val"]
    alike = all(getattr(ours, key) == getattr(theirs, key) for key in ("shape", "dtype"))
    return others[0] if alike and ours.stride() == theirs.stride() and not overwrites else None


def _arguments(recorded: fx.GraphModule, node: fx.Node) -> dict[str, Any]:
    """By name, with the defaults filled in and the model's tensors in place of their nodes."""
    schema = node.target._schema.arguments  # type: ignore[union-attr]
    values = {argument.name: argument.default_value for argument in schema}
    values |= dict(zip(values, node.args, strict=False)) | node.kwargs
    for name, value in values.items():
        if isinstance(value, fx.Node) and value.op == "get_attr":
            values[name] = operator.attrgetter(str(value.target))(recorded).detach()
    return values


def _only_user(node: fx.Node) -> fx.Node | None:
    return next(iter(node.users)) if len(node.users) == 1 else None


def _shape(node: fx.Node) -> torch.Size:
    return node.meta["val"].shape


def _name(node: fx.Node) -> str:
    """`relu` for both aten.relu.default and aten.relu_.default."""
    parts = str(node.target).split(".")
    is_aten = node.op == "call_function" and parts[0] == "aten" and parts[2] != "padding"
    return parts[1].removesuffix("_") if is_aten else ""
