"""A guard as one ONNX graph."""

import copy
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from protomask import limits
from protomask.data.preprocessing.batches import as_pixels
from protomask.detectors.methods.patches import enlarged
from protomask.errors import InputError, explained
from protomask.files import write
from protomask.guard.onnx.graph_resize import resized
from protomask.guard.thresholds import Verdict
from protomask.log import log
from protomask.models.graphs import to_onnx
from protomask.models.passes import probe_images

if TYPE_CHECKING:
    from protomask.guard.guard import Guard


def export_guard(guard: "Guard", path: Path, resize: bool) -> None:
    """The graph is written only if it gives PyTorch's scores on a probe.

    Its input is uint8, already resized, if the guard has a transform; else the model's own. With
    `resize`, it is one image of any size.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime
    import onnxscript  # noqa: F401  PyTorch's exporter needs it; a missing one should fail here

    _check_exportable(guard, resize)
    thresholds, transform = guard.calibrated(), guard.transform
    if any(w.is_floating_point() and w.element_size() != 4 for w in guard.model.parameters()):
        guard = copy.deepcopy(guard).float()  # onnxruntime lacks most operators in other types
    if resize:
        name, free_axes, form = "image", {0: "height", 1: "width"}, "uint8, H x W x 3"
        pixels = (128 + 50 * probe_images((3, 307, 419), 1)[0]).byte()
        probe, given = guard.prepared(pixels), pixels.permute(1, 2, 0).contiguous()
        example = given.to(probe.device)
    else:
        name, free_axes, probe = "images", {0: "batch"}, probe_images(guard.input_shape, 3)
        probe = given = guard.prepared(as_pixels(probe, transform) if transform else probe)
        example, shape = probe[:2], " x ".join(map(str, guard.input_shape))
        form = f"{'uint8' if transform else 'float32'}, N x {shape}"

    def verdict(images: Tensor) -> tuple[Tensor, ...]:
        batch = resized(images, transform) if resize and transform else images
        columns = guard.verdict(batch, features := guard.extract(batch))
        if not guard.shows_defects:
            return tuple(columns)
        size = images.shape[:2] if resize else images.shape[2:]
        return *columns, enlarged(guard.fitted_detector.maps(features.patches), size)

    outputs = [*Verdict._fields, *["heatmap"] * guard.shows_defects]
    model = to_onnx(verdict, example, name, outputs, free_axes)
    notes = {
        "format_version": 1,
        "detector": guard.detector,
        "threshold": thresholds.common,
        "classes": guard.classes,
        "transform": transform and asdict(transform),
    }
    if thresholds.per_class:
        notes["thresholds"] = thresholds.by_class()
    model.metadata_props.add(key="protomask", value=json.dumps(notes))
    content = model.SerializeToString()

    ours = guard.verdict(probe).score.cpu()
    with explained("onnxruntime cannot run this guard's graph", Exception):
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
        (theirs,) = session.run(["score"], {name: given.cpu().numpy()})
        gap = (torch.from_numpy(theirs) - ours).abs().max()
    difference = gap / max(ours.abs().max(), thresholds.scores.std().cpu())
    if not difference <= (5e-2 if resize else 1e-2):  # a few pixels round the other way
        raise InputError(
            f"On a probe batch, onnxruntime's scores differ from PyTorch's by {difference:.1e} "
            "relative, so no graph is written. Take another detector, such as himplos."
        )
    write(path, content)
    log(f"Wrote {path}. Input '{name}': {form}.")
    log(f"On a probe batch, onnxruntime's scores are within {difference:.1e} of PyTorch's.")


def _check_exportable(guard: "Guard", resize: bool) -> None:
    if guard.detector_set.needs_pixels:
        raise InputError(f"{guard.detector} needs a gradient, which an ONNX graph cannot take.")
    if resize and guard.transform is None:
        raise InputError("The graph can resize only for a guard that was fitted with transform=.")
    if resize and guard.transform and guard.transform.interpolation in ("nearest", "box"):
        raise InputError(
            "With nearest or box resampling, the graph may pick other pixels than Python where "
            "two are equally near. Export without resizing for the same verdicts."
        )
    size = sum(tensor.nbytes for tensor in (*guard.parameters(), *guard.buffers()))
    if size > limits.ONNX_BYTES:
        raise InputError(
            f"This guard holds {size / 2**30:.1f} GiB, and one ONNX file at most 2 GiB. "
            "Take a smaller model, or a detector with less state, such as himplos."
        )
