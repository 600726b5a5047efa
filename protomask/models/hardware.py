"""Choose a device, query what it supports, and enforce full float32 precision."""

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
    """Return the device called `name`. "auto" gives a CUDA GPU if there is one, or else the CPU.

    Apple's MPS is used only if it is named explicitly.
    """
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    with explained(f"Cannot use the device '{name}'", RuntimeError, AssertionError):
        return torch.empty(0, device=name).device


def device_of(module: nn.Module) -> torch.device:
    return next(chain(module.parameters(), module.buffers()), torch.empty(0)).device


def moved(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy a tensor to `device`. A copy to a CUDA GPU is asynchronous, from pinned memory."""
    if device.type == "cuda" and tensor.is_cpu and 0 not in tensor.stride():
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=device.type == "cuda")


def has_bfloat16(device_type: str) -> bool:
    """Return whether the device supports bfloat16 in hardware.

    Emulated bfloat16 does not count, because it is slower than float32.
    """
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device_type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


@cache
def float64_device(device: torch.device) -> torch.device:
    """Return `device` if it supports float64, which detectors need, and the CPU otherwise."""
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
    """A context manager that makes PyTorch backends compute in full float32, not TF32 or bfloat16.

    PyTorch's precision flags are global, so the first thread to enter sets them, and the last
    thread to leave restores them.
    """

    def __init__(self, *operations: Any, parent: Any = None) -> None:
        #: Pairs of a flag to set, and the operation whose precision shows whether that is needed.
        self._flags = [(operation, operation) for operation in operations]
        if parent is not None:
            # Once an operation's own flag is set, it never again inherits from cuDNN's general
            # flag. The general flag is therefore tried first.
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
            if flag.fp32_precision != precision:  # The old value was set explicitly, not inherited.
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
    """A context manager that makes PyTorch compute in full float32 precision on `device`.

    It disables autocast, TF32 and other reduced-precision modes, which would change the OOD scores.
    """
    casts = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with (
        _EXACT.get(device.type, nullcontext()),
        torch.autocast(device.type, enabled=False) if casts else nullcontext(),
    ):
        yield


def keep_freed_memory() -> None:
    """Tell glibc's allocator to keep and reuse large freed blocks, which speeds up CPU inference.

    By default, glibc returns each large block to the system, so every layer causes new page faults.
    The setting affects the whole process, so only the command line calls this function.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**27)
        libc.mallopt(trim_threshold, 2**30)
