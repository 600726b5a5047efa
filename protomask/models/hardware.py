"""What the machine can do, and how to ask it for exact float32."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import chain
from typing import Any

import torch
from torch import nn

from protomask.errors import explained


def pick_device(name: str = "auto") -> torch.device:
    """The CUDA GPU where there is one. Apple's MPS is used only when it is named."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    with explained(f"Cannot use the device '{name}'", RuntimeError, AssertionError):
        return torch.empty(0, device=name).device


def device_of(module: nn.Module) -> torch.device:
    return next(chain(module.parameters(), module.buffers()), torch.empty(0)).device


def moved(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Only a copy to a CUDA GPU is safe without waiting for it, and only from pinned memory."""
    if device.type == "cuda" and tensor.is_cpu and 0 not in tensor.stride():
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=device.type == "cuda")


def has_bfloat16(device_type: str) -> bool:
    """Whether bfloat16 is done in hardware; emulated, it is slower than float32."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device_type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


@cache
def float64_device(device: torch.device) -> torch.device:
    """Where detectors run beside a model on `device`: there, unless it lacks float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        return torch.device("cpu")
    return device


def devices_text(device: torch.device, count: int = 1) -> str:
    if device.type == "cuda":
        return f"{count} x cuda ({torch.cuda.get_device_name(device)})"
    return f"{count} x {device.type} (CPU threads: {torch.get_num_threads()})"


class _ExactFloat32:
    """A context in which these operations compute in full float32.

    PyTorch's flags are global, so the first thread to enter sets them and the last restores them.
    """

    def __init__(self, *operations: Any, parent: Any = None) -> None:
        #: Pairs of a flag to set, and the operation that shows whether it needs setting.
        self._flags = [(operation, operation) for operation in operations]
        if parent is not None:
            # Once cuDNN's own flag is set, it never inherits again. So its parent is tried first.
            self._flags.insert(0, (parent, operations[0]))
        self._lock = threading.Lock()
        self._inside = 0
        self._before: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._set_flags()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._restore_flags()

    def _set_flags(self) -> None:
        for flag, operation in self._flags:
            if operation.fp32_precision not in _EXACT_NAMES:
                self._before.append((flag, flag.fp32_precision))
                flag.fp32_precision = "ieee"

    def _restore_flags(self) -> None:
        for flag, precision in self._before:
            flag.fp32_precision = "none"
            if flag.fp32_precision != precision:  # it had not merely inherited that
                flag.fp32_precision = precision
        self._before.clear()


_BACKENDS: Any = torch.backends
_EXACT_NAMES = ("ieee", "none")
_EXACT = {
    "cuda": _ExactFloat32(_BACKENDS.cudnn.conv, _BACKENDS.cuda.matmul, parent=_BACKENDS.cudnn),
    "cpu": _ExactFloat32(_BACKENDS.mkldnn.conv, _BACKENDS.mkldnn.matmul),
}


@contextmanager
def exact_float32(device: torch.device) -> Iterator[None]:
    """Autocast, and rounding to TF32 or bfloat16 within an operation, would move scores."""
    casts = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with (
        _EXACT.get(device.type, nullcontext()),
        torch.autocast(device.type, enabled=False) if casts else nullcontext(),
    ):
        yield


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. It otherwise unmaps each, and every layer faults anew.

    This changes the whole process, so only the command line calls it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**27)
        libc.mallopt(trim_threshold, 2**30)
