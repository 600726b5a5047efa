"""A function of tensors as an ONNX graph."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from protomask.errors import InputError, reason, set_for_now
from protomask.silence import quietly
from protomask.tracing import EXPORTING


@torch.no_grad()
def to_onnx(
    function: Callable[[Tensor], Any],
    example: Tensor,
    name: str = "images",
    outputs: Sequence[str] | None = None,
    free_axes: dict[int, str] | None = None,
    optimize: bool = True,
) -> Any:
    """An `onnx.ModelProto`, whose input is called `name`.

    The modules that `function` calls are no part of what the exporter is given. So it neither swaps
    their weights nor wraps them, and other threads can go on using them.
    """
    graph = nn.Module().eval()
    graph.forward = lambda images: function(images)
    try:
        with quietly(), set_for_now(EXPORTING, True):
            program: Any = torch.onnx.export(
                graph,
                (example,),
                input_names=[name],
                output_names=outputs,
                dynamic_shapes=(free_axes,),
                optimize=optimize,
                verbose=False,
            )
    except torch.onnx.errors.OnnxExporterError as error:
        cause = reason(error.__cause__ or error)
        if "data-dependent" in cause:
            cause = "it branches on its input. A graph cannot; use torch.where there"
        raise InputError(f"PyTorch cannot export this model: {cause}.") from None
    for node in program.model.graph.all_nodes():  # stack traces, with this machine's paths
        node.metadata_props.clear()
    return program.model_proto
