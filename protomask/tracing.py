"""A flag that says whether this thread is exporting an ONNX graph.

PyTorch's own flag cannot be used, because it applies to the whole process.
"""

from contextvars import ContextVar

EXPORTING = ContextVar("exporting", default=False)
is_exporting = EXPORTING.get
