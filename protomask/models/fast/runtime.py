"""A model's pass on OpenVINO, from the ONNX graph that PyTorch exports. It is the extra `fast`."""

import importlib.util
import os
import queue
import sys
import weakref
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from protomask.models.extraction.features import Extractor
from protomask.models.fast.folding import folded_copy
from protomask.models.graphs import to_onnx
from protomask.silence import quietly

# Freeing a graph waits for its threads, which a forked process lacks. So it never frees one there.
_ALIVE: "weakref.WeakSet[CompiledGraph]" = weakref.WeakSet()
_INHERITED: list["CompiledGraph"] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _INHERITED.extend(_ALIVE))


def is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("openvino", "onnx", "onnxscript"))


def export_graph(extractor: Extractor, example: Tensor, extras: Collection[str]) -> bytes:
    """From a batch of the shape of `example` to those columns of `Features` that it has."""
    model = folded_copy(extractor.model, extractor.layout, example)  # fewer layers export faster
    plain = Extractor(model, extractor.layout, extractor.head)

    def columns(images: Tensor) -> list[Tensor]:
        return [column for column in plain(images, extras) if column is not None]

    # OpenVINO folds constants by itself, in a fraction of the time.
    return to_onnx(columns, example, optimize=False).SerializeToString()


class CompiledGraph:
    """One stream for each of PyTorch's threads, in float32. Any thread may call it."""

    def __init__(self, graph: bytes) -> None:
        core, threads = import_openvino().Core(), torch.get_num_threads()
        settings = {
            "INFERENCE_PRECISION_HINT": "f32",
            "EXECUTION_MODE_HINT": "ACCURACY",
            "NUM_STREAMS": threads,
            "INFERENCE_NUM_THREADS": threads,
            "ENABLE_CPU_PINNING": False,
        }
        # OpenVINO gives the compiling thread a stack for signals, and may free it while it is still
        # in use. Any later signal would crash the process, so a short-lived thread compiles.
        with ThreadPoolExecutor(1) as thread:
            compiling = thread.submit(core.compile_model, core.read_model(graph), "CPU", settings)
            compiled = compiling.result()
        _ALIVE.add(self)
        self._size = compiled.input().shape[0]
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for _ in range(threads):
            self._idle.put(compiled.create_infer_request())
        with quietly():  # one thread at a time: two can deadlock in a process's first pass
            self(torch.zeros(*compiled.input().shape))

    def __call__(self, images: Tensor) -> list[Tensor]:
        """A graph has one batch size, so fewer images are repeated to fill it."""
        count, request = len(images), self._idle.get()
        try:
            if count < self._size:
                images = images[torch.arange(self._size) % count]
            columns = request.infer([images.float().contiguous().numpy()], share_inputs=True)
            return [torch.from_numpy(column[:count]) for column in columns.to_tuple()]
        finally:
            self._idle.put(request)


def import_openvino() -> Any:
    """Its import would report itself over the network, unless its telemetry cannot be imported."""
    modules: Any = sys.modules
    with quietly():
        before = modules.get("openvino_telemetry")
        modules["openvino_telemetry"] = None
        try:
            return importlib.import_module("openvino")
        finally:
            del modules["openvino_telemetry"]
            if before:
                modules["openvino_telemetry"] = before
