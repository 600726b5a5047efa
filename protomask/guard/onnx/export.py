"""A guard as one ONNX graph with a free batch size."""

import copy
import json
import os
import traceback
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from protomask import limits
from protomask.data.preprocessing.batches import as_pixels
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError, reason
from protomask.files import write
from protomask.guard.onnx.graph_resize import resized
from protomask.guard.verdict import Verdict
from protomask.log import log
from protomask.models.passes import evaluating, probe_images
from protomask.tracing import tracing

if TYPE_CHECKING:
    from protomask.guard.guard import Guard


def export_guard(guard: "Guard", path: Path, resize: bool) -> None:
    """Write the graph, and say how far onnxruntime's scores are from PyTorch's, relatively.

    The input is uint8, already resized, if the guard has a transform; else the model's own.
    With `resize`, it is one picture of any size.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime
    import onnxscript  # noqa: F401  PyTorch's exporter needs it; a missing one should fail here

    thresholds, transform = guard.calibrated(), guard.transform
    if resize and transform is None:
        raise InputError("The graph can resize only for a guard that was fitted with transform=.")
    if guard.panel.needs_pixels:
        raise InputError(f"{guard.detector} needs a gradient, which an ONNX graph cannot take.")
    if resize and transform and transform.interpolation in ("nearest", "box"):
        raise InputError(
            f"With {transform.interpolation} resampling, the graph may pick other pixels than "
            "Python where two are equally near. Export without resizing for the same verdicts."
        )
    if any(w.is_floating_point() and w.element_size() != 4 for w in guard.model.parameters()):
        guard = copy.deepcopy(guard).float()  # onnxruntime lacks most operators in other types
    size = sum(tensor.nbytes for tensor in (*guard.parameters(), *guard.buffers()))
    if size > limits.ONNX_BYTES:
        raise InputError(
            f"This guard holds {size / 2**30:.1f} GiB, and one ONNX file at most 2 GiB. "
            "Take a smaller model, or a detector with less state, such as himplos."
        )
    probe = probe_images(guard.input_shape, 3)
    probe = guard.prepared(as_pixels(probe, transform) if transform else probe)
    graph, name, free = _Graph(guard, transform if resize else None), "images", {0: "batch"}
    given, example = probe, probe[:2]
    if resize:
        name, free = "image", {0: "height", 1: "width"}
        given = example = _picture().to(probe.device)
        probe = guard.prepared(given.permute(2, 0, 1))
    try:
        with tracing(), evaluating(graph):
            program = torch.onnx.export(
                graph,
                (example,),
                input_names=[name],
                output_names=Verdict._fields,
                dynamic_shapes=(free,),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.errors.OnnxExporterError as error:
        raise InputError(_why_not(error.__cause__ or error)) from None
    assert program is not None
    notes = {
        "detector": guard.detector,
        "threshold": thresholds.common,
        **({"thresholds": thresholds.by_class()} if thresholds.per_class else {}),
        "classes": guard.classes,
        "transform": guard.transform and asdict(guard.transform),
    }
    program.model.metadata_props["protomask"] = json.dumps({"format_version": 1, **notes})
    for node in program.model.graph.all_nodes():  # stack traces, with this machine's paths
        node.metadata_props.clear()
    content = program.model_proto.SerializeToString()

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    (theirs,) = session.run(["score"], {name: given.cpu().numpy()})
    ours = guard.verdict(probe).score.cpu().numpy()
    difference = float(
        np.abs(theirs - ours).max() / max(np.abs(ours).max(), float(thresholds.scores.std()))
    )
    if not difference <= (5e-2 if resize else 1e-2):  # a few pixels round the other way
        raise InputError(
            f"On a probe batch, onnxruntime's scores differ from PyTorch's by {difference:.1e} "
            "relative, so no graph is written. Take another detector, such as himplos."
        )
    write(path, content)
    shape = " x ".join(map(str, guard.input_shape))
    if resize:
        log(f"Wrote {path}. Input 'image': uint8, H x W x 3.")
    else:
        log(f"Wrote {path}. Input 'images': {'uint8' if transform else 'float32'}, N x {shape}.")
    log(f"On a probe batch, onnxruntime's scores are within {difference:.1e} of PyTorch's.")


def _why_not(error: BaseException) -> str:
    """It points at the last line that was neither PyTorch's nor ours."""
    libraries = f"{Path(torch.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}"
    place = ""
    for frame in traceback.extract_tb(error.__traceback__):
        if not frame.filename.startswith(libraries) and frame.name not in ("inner", "__exit__"):
            place = f" at {frame.filename}, line {frame.lineno}: `{frame.line}`"
    if "data-dependent" in str(error):
        return f"The model branches on its input{place}. A graph cannot; use torch.where there."
    return f"PyTorch cannot export this model and detector{place}: {reason(error)}."


class _Graph(nn.Module):
    def __init__(self, guard: "Guard", resize: Transform | None) -> None:
        super().__init__()
        self.guard, self.resize = guard, resize

    def forward(self, images: Tensor) -> tuple[Any, ...]:
        return tuple(self.guard.verdict(resized(images, self.resize) if self.resize else images))


def _picture() -> Tensor:
    smooth = probe_images((3, 307, 419), 1)[0].permute(1, 2, 0)
    return (128 + 50 * smooth).to(torch.uint8).contiguous()
