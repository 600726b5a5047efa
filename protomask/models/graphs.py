"""Export a function of tensors as an ONNX graph."""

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
    """Export `function` to ONNX by tracing it on `example`, and return the `onnx.ModelProto`.

    `name` is the name of the graph's input, and `outputs` holds the names of its outputs.
    `free_axes` gives a name to each axis of the input whose size may vary, as in `{0: "batch"}`.

    The export does not modify the modules that `function` calls, so other threads can keep using
    them meanwhile.
    """
    # The exporter gets an empty wrapper module, so it cannot alter the modules of the real model.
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
            cause = "it branches on its input, which an ONNX graph cannot do. Use torch.where"
        raise InputError(f"PyTorch cannot export this model: {cause}.") from None
    # The metadata holds stack traces with local paths.
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()
    return program.model_proto
