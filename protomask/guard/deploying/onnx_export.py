"""Exporting a guard's model, OOD detector and thresholds as one ONNX graph."""

import copy
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from protomask import limits
from protomask.data.preprocessing.batches import as_pixels, required, shape_text
from protomask.detectors.methods.patches import enlarged
from protomask.detectors.registry import name_of
from protomask.errors import InputError, explained
from protomask.files import write
from protomask.guard.deploying.onnx_resize import resized
from protomask.guard.judge import Judge, Verdict
from protomask.log import log
from protomask.models.graphs import to_onnx
from protomask.models.passes import probe_images


class _GraphInput(NamedTuple):
    """A description of the ONNX graph's single input, with example values to trace and test it."""

    name: str
    #: The names of the dynamic axes, by their index.
    free_axes: dict[int, str]
    #: The input's dtype and shape, as text to show to the user.
    description: str
    #: The value that the graph is traced with.
    example: Tensor
    #: Fixed test input in the graph's format, and the same input as a batch for the PyTorch guard.
    probe: Tensor
    probe_batch: Tensor


def export_guard(judge: Judge, classes: Sequence[str] | None, path: Path, resize: bool) -> None:
    """Export the model, the OOD detector and the thresholds as one ONNX file.

    The graph's input is one of these:

    - By default, a batch of uint8 images that are already resized.
    - If `resize` is true, one uint8 image of any size.
    - If the guard has no preprocessing transform, the float batch that the model itself takes.

    The graph is tested before it is written. If its scores differ from PyTorch's on test images, an
    error is raised and no file is written.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime  # noqa: F401  A missing package should fail before the long export.
    import onnxscript  # noqa: F401

    _check_exportable(judge, resize)
    judge = _in_float32(judge)
    graph_input = _image_input(judge) if resize else _batch_input(judge)
    outputs = list(Verdict._fields)
    if judge.has_maps:
        outputs.append("heatmap")

    function = partial(_graph_outputs, judge, resize)
    model = to_onnx(function, graph_input.example, graph_input.name, outputs, graph_input.free_axes)
    model.metadata_props.add(key="protomask", value=json.dumps(_notes(judge, classes)))
    content = model.SerializeToString()

    difference = _difference_on_probe(judge, content, graph_input)
    # The graph's resizing rounds a few pixels differently from Pillow.
    tolerance = 5e-2 if resize else 1e-2
    if not difference <= tolerance:
        raise InputError(
            f"On a test batch, onnxruntime's scores differ from PyTorch's by {difference:.1e} "
            "relative, so no graph is written. Use another detector, such as himplos."
        )
    write(path, content)
    log(f"Wrote {path}. Input '{graph_input.name}': {graph_input.description}.")
    log(f"On a probe batch, onnxruntime's scores are within {difference:.1e} of PyTorch's.")


def _in_float32(judge: Judge) -> Judge:
    """Convert the guard's model to float32, because most onnxruntime operators need that type.

    `judge` bundles the model, the detector and the thresholds. It is returned as it is if the model
    is already float32. Otherwise, a converted copy is returned.
    """
    weights = judge.detector_set.extractor.model.parameters()
    if all(weight.element_size() == 4 for weight in weights if weight.is_floating_point()):
        return judge
    return replace(judge, detector_set=copy.deepcopy(judge.detector_set).float())


def _image_input(judge: Judge) -> _GraphInput:
    pixels = (128 + 50 * probe_images((3, 307, 419), 1)[0]).byte()
    batch = judge.batch_of(pixels)
    image = pixels.permute(1, 2, 0).contiguous()
    axes = {0: "height", 1: "width"}
    return _GraphInput("image", axes, "uint8, H x W x 3", image.to(batch.device), image, batch)


def _batch_input(judge: Judge) -> _GraphInput:
    shape = judge.reader.form.shape
    probe, dtype = probe_images(shape, 3), "float32"
    if judge.transform:
        probe, dtype = as_pixels(probe, judge.transform), "uint8"
    batch = judge.batch_of(probe)
    description = f"{dtype}, N x {shape_text(shape)}"
    return _GraphInput("images", {0: "batch"}, description, batch[:2], batch, batch)


def _graph_outputs(judge: Judge, resize: bool, images: Tensor) -> tuple[Tensor, ...]:
    """Compute the ONNX graph's outputs: the label, score, p-value and OOD flag of each image.

    If the detector computes anomaly maps, there is a fifth output: the maps, resized to the input's
    height and width.
    """
    batch = resized(images, required(judge.transform)) if resize else images
    verdict, _, maps = judge.judge(batch)
    if maps is None:
        return tuple(verdict)
    size = images.shape[:2] if resize else images.shape[2:]
    return *verdict, enlarged(maps, size)


def _notes(judge: Judge, classes: Sequence[str] | None) -> dict[str, Any]:
    """Return the metadata to store in the ONNX file, such as the classes and the threshold."""
    notes = {
        "format_version": 1,
        "detector": name_of(judge.detector_set.sole_detector),
        "threshold": judge.thresholds.common,
        "classes": classes,
        "transform": asdict(judge.transform) if judge.transform else None,
    }
    if judge.thresholds.per_class:
        notes["thresholds"] = judge.thresholds.by_class()
    return notes


def _difference_on_probe(judge: Judge, graph: bytes, graph_input: _GraphInput) -> float:
    """Return the largest relative difference between ONNX and PyTorch scores on test images."""
    import onnxruntime

    expected = judge.judge(graph_input.probe_batch).verdict.score.cpu()
    with explained("onnxruntime cannot run this guard's graph", Exception):
        session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
        (found,) = session.run(["score"], {graph_input.name: graph_input.probe.cpu().numpy()})
        gap = (torch.from_numpy(found) - expected).abs().max()
    return float(gap / max(expected.abs().max(), judge.thresholds.scores.std().cpu()))


def _check_exportable(judge: Judge, resize: bool) -> None:
    detector_set, transform = judge.detector_set, judge.transform
    if detector_set.needs_pixels:
        name = name_of(detector_set.sole_detector)
        raise InputError(
            f"The detector {name} runs the model again or needs a gradient, which an ONNX graph "
            "cannot do. Use another detector, such as himplos."
        )
    if resize and transform is None:
        raise InputError("The graph can resize only for a guard that was fitted with transform=.")
    if resize and transform and transform.interpolation in ("nearest", "box"):
        raise InputError(
            "With nearest or box resampling, the graph may pick other pixels than Python where "
            "two are equally near. Export without resizing for the same verdicts."
        )
    tensors = [*detector_set.parameters(), *detector_set.buffers(), *judge.thresholds.buffers()]
    size = sum(tensor.nbytes for tensor in tensors)
    if size > limits.ONNX_BYTES:
        raise InputError(
            f"This guard holds {size / 2**30:.1f} GiB, but an ONNX file can hold at most 2 GiB. "
            "Use a smaller model, or a detector with less state, such as himplos."
        )
