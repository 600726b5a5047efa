"""Run a model with OpenVINO, from its exported ONNX graph. This needs the extra `fast`."""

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

# Freeing a graph waits for its threads, which do not exist in a forked process. A forked process
# therefore keeps a reference to every graph that it inherits.
_ALIVE: "weakref.WeakSet[CompiledGraph]" = weakref.WeakSet()
_INHERITED: list["CompiledGraph"] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _INHERITED.extend(_ALIVE))


def is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("openvino", "onnx", "onnxscript"))


def export_graph(extractor: Extractor, example: Tensor, extras: Collection[str]) -> bytes:
    """Export the feature extractor as a serialised ONNX graph, for batches shaped like `example`.

    The graph's outputs are the pooled features, the logits, and the optional features in `extras`.
    """
    # A model with fewer layers exports faster.
    model = folded_copy(extractor.model, extractor.layout, example)
    plain = Extractor(model, extractor.layout, extractor.head)

    def columns(images: Tensor) -> list[Tensor]:
        return [column for column in plain(images, extras) if column is not None]

    # OpenVINO folds constants by itself, in a fraction of the time.
    return to_onnx(columns, example, optimize=False).SerializeToString()


class CompiledGraph:
    """An ONNX graph compiled with OpenVINO for float32 inference on the CPU.

    It is thread-safe, and can run up to `torch.get_num_threads()` batches in parallel.
    """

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
        # Two threads can deadlock in a process's first inference, so warm up under a lock.
        with quietly():
            self(torch.zeros(*compiled.input().shape))

    def __call__(self, images: Tensor) -> list[Tensor]:
        """Run the compiled ONNX graph on a batch of images, and return a list of its outputs.

        The batch may be smaller than the batch size that the graph was exported with, but not
        larger.
        """
        count, request = len(images), self._idle.get()
        try:
            # The graph has a fixed batch size, so a smaller batch is padded by repeating its
            # images.
            if count < self._size:
                images = images[torch.arange(self._size) % count]
            columns = request.infer([images.float().contiguous().numpy()], share_inputs=True)
            return [torch.from_numpy(column[:count]) for column in columns.to_tuple()]
        finally:
            self._idle.put(request)


def import_openvino() -> Any:
    """Import and return `openvino`, with its telemetry package blocked.

    Otherwise the import would send a usage report over the network.
    """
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
