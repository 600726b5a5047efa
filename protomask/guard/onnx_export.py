"""A guard as one ONNX graph with a free batch size."""

import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from protomask.detectors.registry import name_of
from protomask.errors import InputError, reason, warn
from protomask.files import write
from protomask.guard.core import Core, Verdict
from protomask.models.hardware import device_of
from protomask.models.layout import evaluating


def export_guard(guard: Core, path: Path) -> float:
    """Write the graph, and return how far onnxruntime's scores are from PyTorch's, relatively.

    The input is uint8, already resized, if the guard has a transform; else the model's own.
    """
    import onnxruntime
    import onnxscript  # noqa: F401  PyTorch's exporter needs it; a missing one should fail here

    guard.require_calibration()
    if guard.panel.needs_pixels:
        raise InputError(
            f"{name_of(guard.detector)} needs a gradient, which an ONNX graph cannot take."
        )
    probe = guard.prepared(_probe(guard))
    graph = _Graph(guard)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    try:
        logger.setLevel(logging.ERROR)
        with evaluating(graph), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                graph,
                (probe[:2],),
                input_names=["images"],
                output_names=Verdict._fields,
                dynamic_shapes=({0: "batch"},),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.errors.OnnxExporterError as error:
        cause = reason(error.__cause__ or error)
        raise InputError(f"PyTorch cannot export this model and detector: {cause}.") from error
    finally:
        logger.setLevel(level)
    assert program is not None
    notes = {
        "detector": name_of(guard.detector),
        "threshold": guard.threshold,
        "classes": guard.classes,
        "transform": guard.panel.transform and asdict(guard.panel.transform),
    }
    program.model.metadata_props["protomask"] = json.dumps({"format_version": 1, **notes})
    for node in program.model.graph.all_nodes():  # stack traces, with this machine's paths
        node.metadata_props.clear()
    content = program.model_proto.SerializeToString()

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    (theirs,) = session.run(["score"], {"images": probe.cpu().numpy()})
    ours = guard(probe).score.cpu().numpy()
    write(path, content)
    difference = float(np.abs(theirs - ours).max() / max(np.abs(ours).max(), 1e-30))
    if not difference <= 1e-4:
        warn(
            f"On a probe batch, onnxruntime's scores differ from PyTorch's by {difference:.1e} "
            "relative. Compare the two on your own images before use."
        )
    return difference


class _Graph(nn.Module):
    def __init__(self, guard: Core) -> None:
        super().__init__()
        self.guard = guard

    def forward(self, images: Tensor) -> tuple[Any, ...]:
        return tuple(self.guard(images))


def _probe(guard: Core) -> Tensor:
    random = torch.Generator().manual_seed(0)
    if guard.panel.transform is None:
        images = torch.randn(3, *guard.input_shape, generator=random)
    else:
        shape = (3, 3, guard.panel.transform.size, guard.panel.transform.size)
        images = torch.randint(96, 160, shape, generator=random, dtype=torch.uint8)
    return images.to(device_of(guard.model))
