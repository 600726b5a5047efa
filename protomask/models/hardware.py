"""What the machine can do, and how to ask it for exact float32."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import nn

from protomask.errors import InputError, reason


def pick_device(name: str = "auto") -> torch.device:
    """The CUDA GPU where there is one. Apple's MPS lacks the float64 that detectors need."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"Cannot use the device '{name}': {reason(error)}.") from None


def device_of(module: nn.Module) -> torch.device:
    return next(chain(module.parameters(), module.buffers()), torch.empty(0)).device


def has_bfloat16(device_type: str) -> bool:
    """Whether bfloat16 is done in hardware; emulated, it is slower than float32."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device_type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


@contextmanager
def exact_float32(device: torch.device) -> Iterator[None]:
    """cuDNN rounds float32 convolutions to TF32 unless told otherwise, which moves scores."""
    if device.type != "cuda":
        yield
        return
    cudnn = torch.backends.cudnn
    with cudnn.flags(
        cudnn.enabled, cudnn.benchmark, deterministic=cudnn.deterministic, allow_tf32=False
    ):
        yield


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    known = torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if known else nullcontext()


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. It otherwise unmaps each, and every layer faults anew.

    This changes the whole process, so only the command line calls it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**27)
        libc.mallopt(trim_threshold, 2**30)
