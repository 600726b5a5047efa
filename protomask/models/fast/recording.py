"""One pass of a model, written down as a graph of PyTorch's operators.

torch.fx's own tracers either stop at `if x.ndim == 4`, or take a second for a small network.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

_DROPOUTS = torch.ops.aten.dropout.default, torch.ops.aten.dropout_.default


class UnrecordableError(Exception):
    """Another input might take another course."""


def record(function: Callable[[Tensor], Any], example: Tensor) -> fx.Graph:
    """For input of the shape and layout of `example`. What follows from the weights alone is
    computed here, once."""
    recorder = _Recorder()
    recorder.note(example, recorder.graph.placeholder("images"))
    # In inference mode, conv2d and the like arrive whole, not as their parts.
    with torch.inference_mode(), _NoReading(recorder), recorder:
        result = function(example)
    recorder.graph.output(tree_map_only(Tensor, recorder.node_of, result))
    return recorder.graph


def runnable(graph: fx.Graph) -> fx.GraphModule:
    constants = {str(n.target): n.meta["constant"] for n in graph.nodes if n.op == "get_attr"}
    return fx.GraphModule(constants, graph)


def name_of(node: fx.Node) -> str:
    """`relu` for both aten.relu.default and aten.relu_.default."""
    parts = str(node.target).split(".")
    is_aten = node.op == "call_function" and parts[0] == "aten" and parts[2] != "padding"
    return parts[1].removesuffix("_") if is_aten else ""


def arguments_of(node: fx.Node) -> dict[str, Any]:
    """By name, with the defaults filled in and the model's tensors in place of their nodes."""
    schema = node.target._schema.arguments  # type: ignore[union-attr]
    values = {argument.name: argument.default_value for argument in schema}
    values |= dict(zip(values, node.args, strict=False)) | node.kwargs
    return {
        name: value.meta.get("constant", value) if isinstance(value, fx.Node) else value
        for name, value in values.items()
    }


def form_of(node: fx.Node) -> Tensor:
    """A tensor without data that has the shape, strides and type of the node's value."""
    return node.meta.get("form", _NO_FORM)


_NO_FORM = torch.empty(0, device="meta")


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph, self.variables = fx.Graph(), WeakIdKeyDictionary()

    def note(self, value: Any, node: fx.Node) -> None:
        if isinstance(value, Tensor):
            self.variables[value], node.meta["form"] = node, _without_data(value)
        elif isinstance(value, list | tuple):
            for index, item in enumerate(value):
                self.note(item, self.graph.call_function(operator.getitem, (node, index)))
        elif value is not None:
            raise UnrecordableError(f"{node.target} gives Python a number")

    def node_of(self, tensor: Tensor) -> fx.Node:
        if tensor in self.variables:
            return self.variables[tensor]
        node = self.graph.create_node("get_attr", f"constant{len(self.graph.nodes)}")
        node.meta |= {"constant": tensor.detach(), "form": _without_data(tensor)}
        return node

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if op in _DROPOUTS and not args[2]:  # not training
            return args[0]
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if tensors and not any(tensor in self.variables for tensor in tensors):
            return op(*args, **kwargs)
        if op._schema.is_mutable and kwargs.get("out", tensors[0]) not in self.variables:
            raise UnrecordableError(f"{op} writes to a tensor that all passes would share")
        by_numbers = op is torch.ops.aten.index.Tensor and all(
            index not in self.variables or index.dtype == torch.int64 for index in tensors[1:]
        )
        if torch.Tag.dynamic_output_shape in op.tags and not by_numbers:
            raise UnrecordableError(f"the shape that {op} gives depends on the images")
        node = self.graph.call_function(op, *tree_map_only(Tensor, self.node_of, (args, kwargs)))
        result = op(*args, **kwargs)
        self.note(result, node)
        return result


class _NoReading(TorchFunctionMode):
    """These hand values to Python without calling an operator."""

    _READERS = (Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr)

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.variables = recorder.variables

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in self._READERS and args[0] in self.variables:
            raise UnrecordableError(f"{func.__name__} gives Python the values")
        return func(*args, **kwargs or {})


def _without_data(tensor: Tensor) -> Tensor:
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")
