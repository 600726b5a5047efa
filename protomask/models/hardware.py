"""What the machine can do, and how to ask it for exact float32."""

import ctypes
import platform
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import chain
from typing import Any

import torch
from torch import nn

from protomask.errors import InputError, reason


def pick_device(name: str = "auto") -> torch.device:
    """The CUDA GPU where there is one. Apple's MPS is used only when it is named."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"Cannot use the device '{name}': {reason(error)}.") from None


def device_of(module: nn.Module) -> torch.device:
    return next(chain(module.parameters(), module.buffers()), torch.empty(0)).device


def moved(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Only a copy to a CUDA GPU is safe without waiting for it."""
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
    kind = torch.cuda.get_device_name(device) if device.type == "cuda" else None
    if device.type == "cpu":
        kind = f"{torch.get_num_threads()} thread{'s' * (torch.get_num_threads() > 1)}"
    return f"{count} x {device.type}" + (f" ({kind})" if kind else "")


class _ExactFloat32:
    """The flags are the process's, so the first call in sets them and the last restores them."""

    def __init__(self, *operations: Any) -> None:
        # Before 2.9, PyTorch has only `allow_tf32`; after, reading that can raise.
        self._flags = [
            (part, "fp32_precision", "ieee") if _NAMED_PRECISION else (part, "allow_tf32", False)
            for part in operations
        ]
        self._lock, self._inside, self._before = threading.Lock(), 0, list[Any]()

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                changed = [
                    flag for flag in self._flags if getattr(*flag[:2]) not in (flag[2], "none")
                ]
                self._before = [(part, name, getattr(part, name)) for part, name, _ in changed]
                for flag in changed:
                    setattr(*flag)
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                for flag in self._before:
                    setattr(*flag)


_BACKENDS: Any = torch.backends
_NAMED_PRECISION = hasattr(_BACKENDS.cudnn, "conv")
_EXACT = {"cuda": _ExactFloat32(_BACKENDS.cudnn, _BACKENDS.cuda.matmul)}
if _NAMED_PRECISION:
    _EXACT["cuda"] = _ExactFloat32(_BACKENDS.cudnn.conv, _BACKENDS.cuda.matmul)
    _EXACT["cpu"] = _ExactFloat32(_BACKENDS.mkldnn.conv, _BACKENDS.mkldnn.matmul)


def exact_float32(device: torch.device) -> AbstractContextManager[None]:
    """Convolutions and products may otherwise round to TF32 or bfloat16, which moves scores."""
    return _EXACT.get(device.type) or nullcontext()


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if on else nullcontext()


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. It otherwise unmaps each, and every layer faults anew.

    This changes the whole process, so only the command line calls it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**27)
        libc.mallopt(trim_threshold, 2**30)
