"""Hashes that tell whether two models, or two images, are the same."""

import hashlib
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

#: Published splits share a few images by accident, so only a larger share counts as overlap.
ACCIDENTAL_OVERLAP = 0.01


def weights_fingerprint(model: nn.Module, without: Iterable[str] = ()) -> str:
    """Names, device and memory layout play no part, nor do the modules that it goes `without`."""
    ignored = tuple(f"{module}." for module in without)
    return tensors_fingerprint(
        tensor
        for name, tensor in model.state_dict().items()
        if isinstance(tensor, Tensor)
        and not name.endswith("num_batches_tracked")
        and not name.startswith(ignored)
    )


def tensors_fingerprint(tensors: Iterable[Tensor]) -> str:
    """SHA-256 of the types, shapes and values, in order."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def content_keys(contents: Iterable[Any], form: object) -> Tensor:
    """An int64 of SHA-256 for each buffer. `form` says what their bytes mean."""
    prefix = ascii(form).encode()
    digests = [hashlib.sha256(prefix + bytes(content)).digest()[:8] for content in contents]
    return torch.frombuffer(bytearray().join(digests), dtype=torch.int64)


def bytes_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def image_fingerprints(images: Tensor) -> Tensor:
    """One int64 an image, computed where the batch is. It spots overlap; it is not secure."""
    values = images.flatten(1)
    if values.dtype != torch.uint8:
        values = values.float().contiguous().view(torch.int32)
    weights = _weights(values.shape[1], values.device)
    parts = values.split(max(2**17 // values.shape[1], 1) if values.is_cpu else 64)
    return torch.cat([(part * weights).sum(dim=1) for part in parts])


def shared_count(these: Tensor, those: Tensor) -> int:
    """How many of `these` fingerprints are among `those`."""
    return int(np.isin(these.cpu().numpy(), those.cpu().numpy()).sum())


def scramble(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing step: a fixed permutation of the integers that looks random."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    return (mixed ^ (mixed >> 31)).view(np.int64)


@lru_cache(maxsize=8)
def _weights(count: int, device: torch.device) -> Tensor:
    return torch.from_numpy(scramble(np.arange(count)) | 1).to(device)
