"""Whether this thread is exporting a graph. PyTorch's own flag holds for the whole process."""

from contextvars import ContextVar

EXPORTING = ContextVar("exporting", default=False)
is_exporting = EXPORTING.get
